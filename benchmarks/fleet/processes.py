"""The processor time of other processes, from Linux's /proc."""

import os
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

_TICK_S = 1 / os.sysconf("SC_CLK_TCK")


class Process(NamedTuple):
    parent: int
    own_s: float
    ended_children_s: float


def read_process(pid: int) -> Process:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    user, system, childrens_user, childrens_system = (int(each) * _TICK_S for each in fields[11:15])
    return Process(int(fields[1]), user + system, childrens_user + childrens_system)


class Snapshot:
    """Of every process, so that one's descendants can be found."""

    def __init__(self) -> None:
        self._processes, self._children = {}, defaultdict(list)
        for pid in (int(each.name) for each in Path("/proc").iterdir() if each.name.isdigit()):
            try:
                self._processes[pid] = process = read_process(pid)
            except (FileNotFoundError, ProcessLookupError):
                continue
            self._children[process.parent].append(pid)

    def own_s(self, pid: int) -> float:
        return self._processes[pid].own_s

    def descendants_s(self, pid: int) -> float:
        living_s = sum(self.own_s(each) + self.descendants_s(each) for each in self._children[pid])
        return self._processes[pid].ended_children_s + living_s
