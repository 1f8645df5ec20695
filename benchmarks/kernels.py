"""Count the kernels of a compiled program by the part of the package that they come from.

Compiling takes about the same time for each kernel, so these counts show where a first call goes.
XLA's text of a program begins with four numbered tables, which together give the Python stack at
which each instruction was traced. A fused kernel has the stack of its last instruction.
"""

import collections
import re

_OUTSIDE = "other"
# What these folders trace is counted for their callers. They hold helpers, and run users' graphs.
_HELPERS = ("_runtime", "_tracing")


def count_by_part(text):
    """The number of fused kernels in a program's text, for each folder of the package."""
    files, locations, frames = (
        _table(text, name) for name in ("FileNames", "FileLocations", "StackFrames")
    )

    def part_at(frame):
        """The innermost folder on the stack that is not a helper."""
        while frame in frames:
            location = locations[_field(frames[frame], "file_location_id")]
            folder = re.search(r"sgadmm_jax/(\w+)/", files[_field(location, "file_name_id")])
            if folder and folder[1] not in _HELPERS:
                return folder[1]
            frame = _field(frames[frame], "parent_frame_id") - 1  # The text adds one to a parent.
        return _OUTSIDE

    kernels = [line for line in text.splitlines() if " fusion(" in line]
    return collections.Counter(part_at(_field(line, "stack_frame_id")) for line in kernels)


def _table(text, name):
    """The lines of the table under this heading, by the numbers with which they begin."""
    body = re.search(rf"^{name}\n(.*?)\n\n", text, re.DOTALL | re.MULTILINE)[1]
    return {int(line.split()[0]): line for line in body.splitlines()}


def _field(line, name):
    """The number that follows `name=` in the line, or zero if there is none."""
    match = re.search(rf"{name}=(\d+)", line)
    return int(match[1]) if match else 0
