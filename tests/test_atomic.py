import pytest

from cpmbc_jax._atomic import replacing


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "m").write_text("old")
    with pytest.raises(ZeroDivisionError), replacing(tmp_path / "m") as temporary:
        temporary.write_text(str(temporary.write_text("half") / 0))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_file_that_is_replaced_keeps_its_mode_and_its_links(tmp_path):
    (tmp_path / "file").touch(0o640)
    (tmp_path / "link").symlink_to("file")
    with replacing(tmp_path / "link") as temporary:
        temporary.write_text("new")
    assert ((tmp_path / "file").read_text(), (tmp_path / "file").stat().st_mode & 0o777) == (
        "new",
        0o640,
    )
