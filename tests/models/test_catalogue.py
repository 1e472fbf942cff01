import cpmbc_jax as cp
from cpmbc_jax._models import catalogue


def test_the_refinements_obey_lemma_1():
    for rotation, largest in (("V", 4), ("E", 16)):
        cells = catalogue.refinements(cp.Parsimonious(1, 16, 128, rotation), p=2)
        assert max(cell.c_shb for cell in cells) == largest
        assert [cell.c_shb for cell in cells if cell.c_shw == 1] == [1]
