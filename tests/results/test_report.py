import base64
import html.parser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from oracles import IRIS, blobs, distribution, quietly

import cpmbc_jax as cp

X, GROUPS = blobs()
NAMES = ["<script>alert(1)</script>", '=cmd|"a"&$x^$', "長さ (см)", "</td><img src=//a.b>"]
RATIO = cp.EigenRatio(128)


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.rows, self.text = set(), [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]
        self.rows += [[]] * (tag == "tr")
        if tag in ("td", "th"):
            self.rows[-1].append("")
        self.in_cell = tag in ("td", "th", "bdi", "span") and bool(self.rows)

    def handle_data(self, data):
        self.text += data
        if getattr(self, "in_cell", False):
            self.rows[-1][-1] += data.strip("\n")

    def row(self, name):
        return next(row[1:] for row in self.rows if row[0] == name)


def test_users_text_stays_text_and_nothing_is_fetched(tmp_path):
    frame = pd.DataFrame(X, columns=NAMES)
    selection = quietly(cp.select, frame, 3, models=[RATIO], n_starts=16, seed=7)
    selection.report(tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert not page.tags & {"script", "link", "iframe"}
    images = [source for source in page.sources if not source.startswith("#")]
    assert len(images) >= 4 and all(one.startswith("data:image/svg+xml;") for one in images)
    profiles = ElementTree.fromstring(base64.b64decode(images[0].split(",")[1]))
    assert set(NAMES) <= set(profiles.itertext())
    for name, column in frame.items():
        groups = column.groupby(GROUPS)
        shown = np.array([cell.split(" ± ") for cell in page.row(name)[:3]], float)
        np.testing.assert_allclose(shown, np.c_[groups.mean(), groups.std(ddof=0)], atol=0.06)
    assert page.row("cluster 1") == ["40", "33%", "1.00", "100%"]
    assert "largest k tried" in page.text
    assert (
        "cp.select(X, max_components=3, models=[EigenRatio(c=128.0)], n_starts=16, seed=7)"
        in page.text
    )


def test_a_loaded_fit_has_its_warnings_but_no_figures_of_rows(tmp_path):
    quietly(cp.fit, IRIS, 3, RATIO, n_starts=16, max_iter=2).save(tmp_path / "m")
    cp.load(tmp_path / "m").report(tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert "did not converge" in page.text and "without the rows" in page.text


@pytest.mark.parametrize("p", [3, 300])
def test_profiles_show_the_centres(p):
    means = np.random.default_rng(0).normal(size=(2, p)) / 3
    ax = cp.plots.profiles(distribution([0.5, 0.5], means, [np.eye(p)] * 2)).axes[0]
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], means)
    assert len(ax.get_xticks()) <= 20


def test_profiles_of_unlike_columns_are_standardized():
    ax = cp.plots.profiles(
        distribution([0.5, 0.5], [[0, 0], [6, 6e3]], [np.diag([16, 16e6])] * 2)
    ).axes[0]
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], [[-0.6] * 2, [0.6] * 2])


def test_a_common_shape_is_called_equal():
    fit = cp.discriminant(X, GROUPS, cp.Parsimonious.named("VEV", 128))
    assert "equal shape, unequal size and orientation" in fit.summary()


@pytest.mark.slow
def test_the_sizes_leave_out_rows_without_any_value():
    rows = np.r_[X, np.full((10, 4), np.nan)]
    fit = quietly(cp.fit, rows, 3, RATIO, missing="marginalize", n_starts=16)
    sizes = next(line for line in fit.summary().splitlines() if line.startswith("rows"))
    assert sizes.split()[1:] == ["60", "40", "20"]
