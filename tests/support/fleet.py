"""Masters and named workers as real processes, which a test stops, kills and starts again."""

import itertools
from contextlib import suppress

import bacc
from tests.support.commands import Services
from tests.support.waiting import eventually


class Fleet(Services):
    def __init__(self, folder, masters=1, workers=0, *, flags=(), **more):
        super().__init__(folder, **more)
        self.flags, self._numbers = flags, itertools.count()
        self._counts, self.masters, self.live = (masters, workers), [], {}

    def __enter__(self):
        try:
            self.masters = [self.master() for _ in range(self._counts[0])]
            self.address = ",".join(master.address for master in self.masters)
            self.add(self._counts[1])
            self.wait_for_masters()
        except BaseException:
            self.__exit__()
            raise
        return self

    def add(self, count=1):
        return self.launch(*(f"w{next(self._numbers)}" for _ in range(count)))

    def launch(self, *names):
        """Start workers, and wait until each has registered with a master."""
        for name in names:
            flags = "--master", self.address, "--name", name, *self.flags
            self.live[name] = self.start("worker", *flags)
        for name in names:
            self.wait_for_log(self.live[name], "Registered")
            self.live[name].address = f"127.0.0.1:{self.port_of(self.live[name])}"
        return names

    def kill(self, name):
        process = self.live.pop(name)
        process.kill()
        process.wait()

    def stop(self, *names):
        """Tell workers to stop, and wait until they have."""
        stopping = [self.live.pop(name) for name in names]
        for process in stopping:
            process.terminate()
        assert [process.wait(120) for process in stopping] == [0] * len(names)

    def restart_master(self, number, env=None):
        old = self.masters[number]
        old.kill()
        old.wait()
        self.masters[number] = self.master(port=old.port, env=env)

    def metrics_url(self, number=0):
        return self.wait_for_log(self.masters[number], r"metrics at (\S+)")[1]

    def wait_until_whole(self):
        """Until every master has just the live workers, and all shares that they can take."""
        self._wait_for(lambda known, live, held: known == live and held)

    def wait_for_masters(self):
        """Until every master has the live workers."""
        self._wait_for(lambda known, live, held: known >= live)

    def _wait_for(self, condition):
        def holds(master):
            with bacc.Client(master.address) as client, suppress(bacc.UnavailableError):
                status = client.status()
                known = {worker.address for worker in status.workers}
                live = {process.address for process in self.live.values()}
                whole = all(d.held >= min(d.shares, len(live)) for d in status.datasets)
                return condition(known, live, whole)

        eventually(lambda: all(map(holds, self.masters)), 60)
