"""Run the `python` and `sh` blocks of a Markdown page, in order, in the present folder.

The blocks share their files but not their variables, so that a reader can paste any block into a new session.
A block marked `shell` is not run: it installs something, or needs a bucket or a cluster.
"""

import re
import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", Path(sys.argv[1]).read_text("utf-8"), re.M | re.S):
        if language == "sh":
            subprocess.run(["bash", "-eu", "-o", "pipefail", "-c", code], check=True)
        else:
            exec(compile(code, sys.argv[1], "exec"), {"__name__": "__main__"})
