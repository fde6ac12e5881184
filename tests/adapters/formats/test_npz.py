import io
import subprocess
import sys

import numpy as np
import pytest

from ppprtk_adapters.formats.common.npz import npz_bytes


def test_numpy_reads_back_each_kind_of_array_and_the_archive_is_sound(tmp_path):
    table = np.arange(12.0).reshape(3, 4)
    arrays = {"scalar": np.array(2**62), "empty": np.empty((0, 16)), "turned": table.T, "some.columns": table[:, ::2]}
    arrays |= {"flags": np.array([True, False]), "bytes": np.frombuffer(b"text", np.uint8), "table": table}
    (path := tmp_path / "arrays.npz").write_bytes(npz_bytes(arrays))
    with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as stored:
        assert list(stored) == list(arrays)
        for name, array in arrays.items():
            np.testing.assert_array_equal(stored[name], array, strict=True)
    assert subprocess.check_output([sys.executable, "-m", "zipfile", "--test", path]).strip() == b"Done testing"


def test_objects_are_refused():
    with pytest.raises(ValueError, match="objects"):
        npz_bytes({"list": np.array([None])})
