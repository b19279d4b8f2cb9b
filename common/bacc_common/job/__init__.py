"""One job: its data, its decisions and the loop that drives it. No I/O and no clock."""
