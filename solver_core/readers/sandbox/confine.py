"""Have the operating system hold this process in, should the readers' own checks miss something."""

import ctypes
import os
import struct
import sys
from contextlib import suppress
from importlib.util import find_spec
from math import ceil
from pathlib import Path

import solver_core
from solver_core.readers.limits import MEGABYTE, ReadLimits

# Linux's Landlock, which needs no privileges. The numbers are the same on every architecture.
CREATE_RULESET, ADD_RULE, RESTRICT_SELF = 444, 445, 446
ASK_VERSION = PATH_BENEATH = 1
NO_NEW_PRIVILEGES = 38
WRITE_FILE, READ_FILE, READ_DIR, REMOVE_DIR, REMOVE_FILE = (1 << bit for bit in range(1, 6))
MAKE_DIR, MAKE_FILE, TRUNCATE = 1 << 7, 1 << 8, 1 << 14
FILE_RIGHTS_BY_VERSION = {1: 13, 2: 14, 3: 15, 4: 15}  # how many bits; later versions have 16
TCP_SINCE, SCOPES_SINCE = 4, 6
BIND_AND_CONNECT = SOCKETS_AND_SIGNALS = 0b11
SYSTEM_PATHS = (
    *("/lib", "/lib64", "/usr/lib", "/usr/lib64", "/usr/local/lib", "/usr/share/zoneinfo"),
    *("/etc/ld.so.cache", "/proc/cpuinfo", "/sys/devices/system/cpu", "/dev/urandom"),
)


def cap_resources(limits: ReadLimits) -> None:
    """The cap on processor time ends the process even if whoever started it has died."""
    if sys.platform == "win32":
        return
    import resource

    for kind, cap in (
        (resource.RLIMIT_AS, limits.memory_mb * MEGABYTE),
        (resource.RLIMIT_CPU, ceil(limits.time_s) + 5),
        (resource.RLIMIT_FSIZE, 2 * limits.size_mb * MEGABYTE),
        (resource.RLIMIT_CORE, 0),
    ):
        # This fails where the cap is already lower, and for memory on macOS.
        with suppress(ValueError, OSError):
            resource.setrlimit(kind, (cap, cap))


def confine_files(readable: Path, writable: Path) -> bool:
    """Forbid all other files, running programs and TCP. False where the kernel can't."""
    if sys.platform != "linux":
        return False
    libc = ctypes.CDLL(None, use_errno=True)
    version = libc.syscall(CREATE_RULESET, None, ctypes.c_size_t(0), ASK_VERSION)
    if version < 1:
        return False
    handled = (1 << FILE_RIGHTS_BY_VERSION.get(version, 16)) - 1
    tcp = BIND_AND_CONNECT if version >= TCP_SINCE else 0
    rules = struct.pack("QQQ", handled, tcp, SOCKETS_AND_SIGNALS if version >= SCOPES_SINCE else 0)
    ruleset = _checked(libc.syscall(CREATE_RULESET, rules, ctypes.c_size_t(len(rules)), 0))
    read = READ_FILE | READ_DIR
    write = read | WRITE_FILE | REMOVE_DIR | REMOVE_FILE | MAKE_DIR | MAKE_FILE | TRUNCATE
    grants = [(path, read) for path in (readable, *_program_paths())]
    for path, rights in [*grants, (writable, write), (Path(os.devnull), write)]:
        with suppress(FileNotFoundError, PermissionError):
            handle = os.open(path, os.O_PATH)
            allowed = rights & (handled if path.is_dir() else READ_FILE | WRITE_FILE)
            rule = struct.pack("=Qi", allowed, handle)
            _checked(libc.syscall(ADD_RULE, ruleset, PATH_BENEATH, rule, 0))
            os.close(handle)
    _checked(libc.prctl(NO_NEW_PRIVILEGES, 1, 0, 0, 0))
    _checked(libc.syscall(RESTRICT_SELF, ruleset, 0))
    os.close(ruleset)
    return True


def _program_paths() -> list[Path]:
    """Python and its libraries, but not the checkout or the working folder, which may hold data."""
    installed = [entry for entry in sys.path if entry.endswith("-packages")]
    libraries = os.environ.get("LD_LIBRARY_PATH", "").split(os.pathsep)
    paths = [sys.prefix, sys.base_prefix, *installed, *filter(None, libraries), *SYSTEM_PATHS]
    numpy = find_spec("numpy")
    beside_numpy = [Path(numpy.origin).parents[1]] if numpy and numpy.origin else []
    return [Path(solver_core.__file__).parent, *beside_numpy, *map(Path, paths)]


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), "Landlock refused the sandbox's rules")
    return result
