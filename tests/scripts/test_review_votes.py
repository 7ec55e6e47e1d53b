import numpy as np
import pretrained
import pytest
from numpy.testing import assert_array_equal
from scipy import special, stats
from support import review_votes

pytestmark = pytest.mark.programs

HEADER = "subject;text;" + ";".join(f"y_{rating}" for rating in range(-4, 5))


def test_a_csv_file_and_the_downloads_give_the_same_votes(tmp_path, offline):
    (tmp_path / "amazonReviewSnippets_GroundTruth.txt").write_text("7_1\t1\tfine, really\r\n")
    (tmp_path / "amazonReviewSnippets_anonDataRatings.txt").write_text("7_1\t1\t2\t[-1, 2, 2]\r\n")
    (tmp_path / "a.csv").write_text(f"{HEADER}\n7;fine, really;0;0;0;1;0;0;2;0;0\n")
    for actual in review_votes.read(tmp_path / "a.csv"), review_votes.fetch(tmp_path):
        assert (list(actual.review), list(actual.text)) == (["7"], ["fine, really"])
        assert_array_equal(actual.votes, [[0, 0, 0, 1, 0, 0, 2, 0, 0]])
    (tmp_path / "a.csv").write_text(f"{HEADER}\n7;fine;0;0;0;1.5;0;0;2;0;0\n")
    with pytest.raises(ValueError, match="line 2: y_-1"):
        review_votes.read(tmp_path / "a.csv")


def test_the_rival_recovers_a_dirichlet_multinomial():
    rng = np.random.default_rng(0)
    logits = rng.normal(size=(3000, 3))
    alpha = 9 * special.softmax(logits / 3, 1)
    votes = rng.multinomial(20, [rng.dirichlet(row) for row in alpha])
    actual = pretrained.dirichlet_multinomial(logits, votes, np.split(np.arange(3000), 3))
    expected = stats.dirichlet_multinomial(alpha, 20).logpmf(votes)[2000:].mean()
    assert actual == pytest.approx({"log likelihood": expected, "coverage": 0.9}, abs=0.02)
