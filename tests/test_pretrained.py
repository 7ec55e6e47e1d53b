"""The guide for pretrained models runs, on a real one. It needs PyTorch and Transformers."""

import re

import pytest
from numpy.testing import assert_allclose

from tests.helpers import BACKEND
from tests.support import ROOT

pytestmark = [pytest.mark.core, pytest.mark.skipif(BACKEND != "torch", reason="needs PyTorch")]


def test_the_guide():
    pytest.importorskip("transformers")
    page, names = ROOT / "docs/guides/pretrained.md", {}
    loading, *others = re.findall(r"```python\n(.*?)```", page.read_text(), re.S)
    try:
        exec(loading, names)
    except OSError as error:
        pytest.skip(f"the pretrained model cannot be downloaded: {error}")
    for block in others:
        exec(block, names)

    x, seen = names["x"], names["votes"] / 20
    logits = names["load"](names["name"])(
        **names["tokenizer"](list(names["rated"]), padding=True, return_tensors="pt")
    ).logits.detach()
    assert_allclose(names["trainer"].soft_targets(x, verbose=0), (logits / 2).softmax(1), atol=1e-5)
    assert abs(names["shares"] - seen).mean() < abs(logits.softmax(1).numpy() - seen).mean()
    assert ((names["low"] <= seen) & (seen <= names["high"])).mean() > 0.8
