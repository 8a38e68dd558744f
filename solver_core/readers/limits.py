"""What reading one model may cost."""

from dataclasses import dataclass

MEGABYTE = 2**20


@dataclass(frozen=True)
class ReadLimits:
    """The caps on the process that reads a model, and on the model's files."""

    time_s: float = 120.0
    memory_mb: int = 4096  # of address space, which is a few times what is resident
    size_mb: int = 256  # of one file, and of a whole archive once unpacked
    archive_files: int = 20_000
