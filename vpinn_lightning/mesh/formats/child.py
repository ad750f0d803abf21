"""This script reads one mesh file with meshio, in the process that `isolation` starts.

Its arguments are FILE, FORMAT and RESULT. It reads FILE as FORMAT, and pickles the outcome into
RESULT: the mesh, an `ImportError` or an `InputError`, or the text of any other error.
"""

import pickle
import sys
from pathlib import Path

from vpinn_lightning.errors import InputError
from vpinn_lightning.mesh.formats.repaired_readers import read_repaired

if __name__ == "__main__":
    file, file_format, result = sys.argv[1:]
    try:
        outcome = read_repaired(file, file_format)
    except (ImportError, InputError) as error:
        outcome = error
    except Exception as error:
        outcome = f"{type(error).__name__}: {error}"
    Path(result).write_bytes(pickle.dumps(outcome))
