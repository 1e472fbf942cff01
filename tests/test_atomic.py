import pytest

from cpmbc_jax._atomic import replacing


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "m").write_text("old")
    with pytest.raises(ZeroDivisionError), replacing(tmp_path / "m") as temporary:
        temporary.write_text(str(temporary.write_text("half") / 0))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
