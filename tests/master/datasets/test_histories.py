"""Long random histories of writes, searches and faults, through two masters, against NumPy."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np
import pytest

import bacc
from benchmarks.services import frozen
from tests.support import databases
from tests.support.fleet import Fleet
from tests.support.oracles import are_best

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]

WIDTH, SHARES = 6, 5
METRICS = "cosine", "dot", "l2"


class State(NamedTuple):
    """What the dataset should hold. None stands for one that has been deleted."""

    x: np.ndarray
    removed: tuple = ()

    def plus(self, *batches):
        return State(np.concatenate([self.x, *batches]), self.removed)


class History:
    """One thread makes writes and faults. Another searches all the time.

    `states` lists all that the dataset may have been, and those from `settled` on it may be now.
    """

    def __init__(self, fleet, seed, layout, postgres):
        self.fleet, self.layout, self.postgres = fleet, layout, postgres
        self.random = np.random.default_rng(seed)
        self.client = bacc.Client(fleet.address)
        self.each = [bacc.Client(master.address) for master in fleet.masters]
        self.data = bacc.Dataset(self.client, "x")
        self.states, self.settled = [None], 0
        self.outages, self.searches, self.down = 0, 0, []
        self.ended = threading.Event()

    def items(self, count):
        """Vectors among which some are zero, huge, tiny or sparse."""
        x = self.random.normal(size=(count, WIDTH))
        x *= self.random.choice([1, 0, 1e9, 1e-9], (count, 1), p=[0.94, 0.02, 0.02, 0.02])
        return (x * (self.random.random(x.shape) < 0.9)).astype(np.float32)

    @contextmanager
    def writing(self, *possible):
        """The block makes a write, which ends in the last of the `possible` states."""
        self.states += possible
        yield
        self.settled = len(self.states) - 1

    @property
    def state(self):
        return self.states[self.settled]

    def put(self):
        with self.writing(State(x := self.items(self.random.choice([0, 1, 30, 299])))):
            self.client.put("x", x, **self.layout)

    def delete(self):
        with self.writing(None):
            self.data.delete()
        self.put()

    def append(self):
        more, count = self.items(self.random.choice([1, 2, 3, 40])), len(self.state.x)
        with self.writing(self.state.plus(more)):
            assert self.data.append(more).tolist() == [*range(count, count + len(more))]

    def remove(self):
        rows = self.random.permutation(len(self.state.x))[:3].tolist()
        with self.writing(State(self.state.x, (*self.state.removed, *rows))):
            self.data.remove(rows)

    def reshard(self):
        self.fleet.wait_for_masters()
        with ThreadPoolExecutor(1) as pool:
            resharded = pool.submit(self.data.reshard, int(self.random.integers(1, 4)))
            self.write()
            resharded.result()

    def append_through_both(self):
        old, (a, b) = self.state, (self.items(n) for n in self.random.integers(1, 5, 2))
        self.fleet.wait_for_masters()
        with self.writing(old.plus(a), old.plus(b), old.plus(a, b), old.plus(b, a)):
            with ThreadPoolExecutor(2) as pool:
                first, second = pool.map(lambda c, x: c.dataset("x").append(x), self.each, (a, b))
            rows = np.concatenate([first, second] if first[0] < second[0] else [second, first])
            assert rows.tolist() == [*range(len(old.x), len(old.x) + len(rows))]
            self.states.append(old.plus(a, b) if first[0] < second[0] else old.plus(b, a))

    @contextmanager
    def meanwhile(self, fault):
        """Have a fault strike at some moment of the block, or soon after it."""
        timer = threading.Timer(self.random.uniform(0, 0.06), fault)
        timer.start()
        try:
            yield
        finally:
            timer.join()

    def write(self):
        self.random.choice([self.append, self.append, self.remove])()

    def kill_worker(self):
        """It stays down for the next steps."""
        self.mend()
        self.down = [self.random.choice(sorted(self.fleet.live))]
        with self.meanwhile(lambda: self.fleet.kill(self.down[0])):
            self.write()

    def freeze_worker(self):
        self.mend()
        with frozen(self.fleet.live[self.random.choice(sorted(self.fleet.live))].pid):
            self.write()

    def kill_master(self):
        self.fleet.wait_for_masters()
        number = self.random.integers(2)
        with self.meanwhile(self.fleet.masters[number].kill):
            self.write()
        self.fleet.restart_master(number)

    def roll(self):
        """Replace two workers with no pauses, starting the new ones first or last."""
        self.mend()
        surges = self.random.random() < 0.5
        for name in self.random.choice(sorted(self.fleet.live), 2, replace=False):
            if surges:
                self.fleet.add()
            with ThreadPoolExecutor(1) as pool:
                stopped = pool.submit(self.fleet.stop, name)
                self.write()
                stopped.result()
            if not surges:
                self.fleet.launch(name)

    @contextmanager
    def outage(self, fault):
        """A write that the fault cuts off may have happened or not. The block ends the outage."""
        self.mend()
        self.outages += 1
        with self.meanwhile(fault), suppress(bacc.UnavailableError):
            self.random.choice([self.write, self.write, self.put])()
        yield
        self.fleet.wait_until_whole()
        [found, *_] = [s for s in reversed(self.states[self.settled :]) if self.holds(s)]
        with self.writing(found):
            self.outages += 1

    def restart_everything(self):
        fleet = self.fleet
        with self.outage(lambda: [own.kill() for own in (*fleet.masters, *fleet.live.values())]):
            for name in (names := [*fleet.live]):
                fleet.kill(name)
            for number in range(2):
                fleet.restart_master(number)
            fleet.launch(*names)

    def lose_all_workers(self):
        with self.outage(lambda: [self.fleet.kill(name) for name in [*self.fleet.live]]):
            self.fleet.add(SHARES)

    def kill_postgres(self):
        with self.outage(self.postgres.kill):
            self.postgres.start()

    def return_old_workers(self):
        """Others take over and get edits. Then, with new masters, the old ones come back first."""
        fleet = self.fleet
        with self.outage(lambda: None):
            old, fleet.live = fleet.live, {}
            for process in old.values():
                process.send_signal(signal.SIGSTOP)
            fleet.add(2)
            fleet.wait_until_whole()
            self.append()
            self.remove()
            new, fleet.live = fleet.live, {}
            with frozen(*(process.pid for process in new.values())):
                for number in range(2):
                    fleet.restart_master(number)
                for name in self.random.permutation([*old]):
                    old[name].send_signal(signal.SIGCONT)
                    fleet.live[name] = old[name]
                    fleet.wait_for_masters()
                    self.check()
            fleet.live |= new
        fleet.stop(*self.random.choice(sorted(fleet.live), 2, replace=False))

    def restore_a_backup(self):
        """The writes in between are undone, and the next ones have their editions again."""
        store, saved = self.fleet.store, self.state
        databases.back_up(store, self.fleet.folder)
        for _ in range(3):
            self.write()
        self.outages += 1
        with self.writing(saved):
            databases.restore(store, self.fleet.folder)
        self.outages += 1
        for _ in range(self.random.integers(5)):
            self.write()

    def mend(self):
        self.fleet.launch(*self.down)
        self.down = []
        self.fleet.wait_until_whole()

    def holds(self, state):
        """Whether the dataset has these very items, and no others."""
        return self.finds(state, self.data.search(np.eye(WIDTH), 10**6, "dot"))

    def finds(self, state, hits):
        left = np.setdiff1d(np.arange(len(state.x)), state.removed)
        order = np.argsort(hits.rows, axis=1)
        rows, values = (np.take_along_axis(a, order, 1) for a in (hits.rows, hits.scores))
        return hits.exact and np.array_equal(rows[0], left) and (state.x[left] == values.T).all()

    def check(self):
        assert self.holds(self.state)
        rows, items = self.data.read_all()
        assert rows.tolist() == np.setdiff1d(range(len(self.state.x)), self.state.removed).tolist()
        assert items.tobytes() == self.state.x[rows].tobytes()
        result, x = self.data.compute("identity"), self.state.x
        assert np.flatnonzero(result.missing).tolist() == sorted(set(self.state.removed))
        errors = np.linalg.norm(result.values.astype(float) - x, axis=1)[rows]
        assert result.exact[rows].all()
        assert (errors <= 2e-4 * np.linalg.norm(items, axis=1)).all()

    def search_all_the_time(self, seed):
        random = np.random.default_rng(seed)
        while not self.ended.wait(0.02):
            queries, metric = random.normal(size=(2, WIDTH)), random.choice(METRICS)
            first, outages, hits = self.settled, self.outages, None
            try:
                hits = self.data.search(queries, 4, metric)
            except bacc.BaccError as error:
                is_deleted = isinstance(error, bacc.UnknownFunctionError) and not all(
                    self.states[first:]
                )
                if not (is_deleted or outages % 2 or outages != self.outages):
                    raise
                continue
            assert hits.exact
            states = filter(None, self.states[first:])
            assert any(are_best(hits, s.x, queries, 4, metric, s.removed) for s in states)
            self.searches += 1

    def run(self):
        writes = [self.append] * 4 + [self.remove, self.append_through_both] * 2
        writes += [self.put, self.delete, self.reshard]
        faults = [self.kill_worker, self.freeze_worker, self.kill_master, self.roll, self.reshard]
        faults += [self.restart_everything, self.lose_all_workers, self.return_old_workers]
        faults += [self.restore_a_backup, *[self.kill_postgres] * 2 * bool(self.postgres)]
        self.put()
        with ThreadPoolExecutor(1) as pool:
            searching = pool.submit(self.search_all_the_time, self.random.integers(2**32))
            try:
                for fault in self.random.permutation(faults):
                    for step in fault, *self.random.choice(writes, 8):
                        print(step.__name__, flush=True)
                        step()
                        self.check()
                        assert not searching.done(), searching.result()
                self.mend()
                self.check()
            finally:
                self.ended.set()
        searching.result()


@pytest.mark.parametrize(
    ("seed", "layout", "store"),
    [
        (0, {"blocks": 3}, "sqlite"),
        (1, {"blocks": 2, "arrange": "similar"}, "postgres"),
        (2, {"blocks": 2, "scheme": "replication"}, "sqlite"),
        (3, {"blocks": 3, "scheme": "uncoded"}, "postgres"),
    ],
    indirect=["store"],
)
def test_nothing_acknowledged_is_lost_and_no_answer_is_wrong(
    request, tmp_path, seed, layout, store
):
    postgres = request.getfixturevalue("postgres") if store.startswith("postgresql:") else None
    with Fleet(tmp_path, 2, SHARES, store=store) as fleet:
        history = History(fleet, seed, layout, postgres)
        with history.client, history.each[0], history.each[1]:
            history.run()
    assert history.searches > 100
