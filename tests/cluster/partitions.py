"""A backend with several partitions in this process, which pickles whatever would cross the network."""

import pickle
from contextlib import nullcontext

from hbt_db.compute.threads import SERIAL
from hbt_db.tracing import tracer


def sent(value):
    return pickle.loads(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))


class Held:
    """A value that only its own partition may use."""

    def __init__(self, partition, value):
        self.partition = partition
        self.value = value


def argument_in(partition, argument):
    if not isinstance(argument, Held):
        return sent(argument)
    assert argument.partition == partition
    return argument.value


class Partitions:
    def __init__(self, n_partitions):
        self.n_partitions = n_partitions
        self.calls = []  # the name of each function that was mapped

    def map(self, function, *arguments, **shared):
        self.calls.append(function.__name__)
        return [
            Held(k, sent(function)(*(argument_in(k, each) for each in own), **sent(shared), team=SERIAL))
            for k, own in enumerate(zip(*arguments, strict=True))
        ]

    def exchange(self, split, join, parts, **shared):
        cuts = self.map(split, parts, **shared)
        return [Held(k, join([sent(cut.value[k]) for cut in cuts])) for k in range(self.n_partitions)]

    def gather(self, parts):
        return [sent(part.value) for part in parts]

    def read(self, run, number, inputs):
        slices = [run.read(number, k, self.n_partitions) for k in range(self.n_partitions)]
        return [Held(k, each.particles) for k, each in enumerate(slices)], slices[0].origin

    def scatter(self, pieces):
        pieces = sent(list(pieces))
        return [Held(k, pieces[k :: self.n_partitions]) for k in range(self.n_partitions)]

    def detach(self, parts):
        return parts

    def require_room_for_hosts(self, group_ids, sizes):
        pass

    def may_overlap(self, n_particles):
        return False

    def replace_backend(self, monkeypatch):
        monkeypatch.setattr(tracer, "open_backend", lambda *_: nullcontext(self))
