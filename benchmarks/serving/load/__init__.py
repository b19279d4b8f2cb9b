"""The load generators: wrk with its Lua scripts, and h2load."""
