"""Clients are threads, of which one runs at a time. The turn passes only at calls to a target."""

import threading
from dataclasses import dataclass, field

YEAR_NS = 365 * 86400 * 10**9


class Died(BaseException):
    """Raised by each call of a client that has died, so that it cleans nothing up."""


@dataclass(eq=False)
class Client:
    name: str
    process: int
    machine: int = 0
    skew_ns: int = 0
    is_dead: bool = False
    operation: str = ""
    phase: str = ""  # The kind of its last call.
    naps_for: int = 0  # How many operations the others are to finish before it goes on.
    turn: threading.Semaphore = field(default_factory=lambda: threading.Semaphore(0))


class Scheduler:
    """A client mostly goes on, so that others can do much while it naps between two phases."""

    def __init__(self, random, trace):
        self.random, self.trace = random, trace
        self.steps = 0
        self.current = self.outsider = Client("outsider", 1)
        self.ended = set()  # Processes.
        self.hot, self.deaths, self.on_step = (), 0.0, lambda: None
        self._switches = random.choice([0.0, 0.0, 0.02, 0.2])
        self._naps = random.choice([0.0, 0.005, 0.02, 0.1])
        self._clients, self._processes, self._failure = [], 1, None
        self._done = threading.Semaphore(0)

    def new_process(self):
        self._processes += 1
        return self._processes

    passed_ns = 0  # Time that has gone by for everyone, beside the steps.

    def time_ns(self):
        return 56 * YEAR_NS + self.passed_ns + self.steps * 1000 + self.current.skew_ns

    def run(self, jobs):
        """Run each job as a client, to its end."""
        self._clients = [Client(name, self.new_process(), n + 1) for n, name in enumerate(jobs)]
        threads = [
            threading.Thread(target=self._live, args=(client, jobs[client.name]), daemon=True)
            for client in self._clients
        ]
        for thread in threads:
            thread.start()
        self._pass_turn()
        self._done.acquire()
        for thread in threads:
            thread.join()
        self.current = self.outsider
        if self._failure:
            raise self._failure

    def step(self, phase, detail):
        """Called before each call to a target. It returns when that call is to run."""
        client, chance = self.current, self.random.random
        if client.is_dead:
            raise Died
        if client is not self.outsider:
            is_new, client.phase = phase != client.phase, phase
            is_hot = phase in self.hot or f"{client.operation}: {phase}" in self.hot
            if chance() < (0.5 if is_hot else self._naps) * (1 if is_new else 0.15):
                client.naps_for = self.random.choice([1, 1, 2, 3, 6])
            if client.naps_for or chance() < self._switches:
                self._pass_turn()
                client.turn.acquire()
            self.on_step()
            if self._failure or (is_write(phase) and chance() < self.deaths * (1 + 4 * is_hot)):
                self.note("dies")
                client.is_dead = True
                self.ended.add(client.process)
                raise Died
        self.steps += 1
        self.note(f"    {phase} {detail}")

    def note(self, text):
        self.trace.append(f"{self.steps} {self.current.name}: {text}")

    def end_operation(self):
        self.steps += 1
        for client in self._clients:
            client.naps_for = max(0, client.naps_for - 1)

    def restart(self):
        """Go on as another process."""
        self.ended.add(self.current.process)
        self.current.process, self.current.is_dead = self.new_process(), False

    def _live(self, client, job):
        client.turn.acquire()
        try:
            job()
        except Died:
            pass
        except BaseException as error:
            self._failure = self._failure or error
        self.ended.add(client.process)
        self._clients.remove(client)
        self._pass_turn()

    def _pass_turn(self):
        if not self._clients:
            self._done.release()
            return
        others = [client for client in self._clients if client is not self.current]
        awake = [client for client in self._clients if not client.naps_for]
        self.current = self.random.choice(awake or others or self._clients)
        self.current.naps_for = 0
        self.current.turn.release()


def is_write(phase):
    return phase.startswith(("commit", "delete", "touch"))
