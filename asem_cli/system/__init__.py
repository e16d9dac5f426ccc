"""All that depends on the operating system. `posix` and `windows` offer the same names."""

import sys

if sys.platform == "win32":
    from asem_cli.system import windows as system
else:
    from asem_cli.system import posix as system

__all__ = ["system"]
