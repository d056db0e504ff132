"""What the runners of the manual and of the notebooks share.

An example says `pm.sample()`, as a user would. The seeds and the numbers of draws are set here.
"""

import functools
import inspect
import io

import pymc as pm
from PIL import Image

import pmkalman as pk

FULL = {"draws": 1000, "tune": 1000, "chains": 4}
FEW = {"draws": 200, "tune": 200, "chains": 2}
FEWEST = {"draws": 100, "tune": 100, "chains": 1}


def make_repeatable(size, replace=setattr):
    """Give every function that draws a seed and no progress bar, and each sampler this size."""
    quiet = {"random_seed": 1, "progressbar": False}
    replace(pm, "sample", functools.partial(pm.sample, nuts_sampler="nutpie", **size, **quiet))
    for name in pk.__all__:
        if inspect.isfunction(function := getattr(pk, name)):
            arguments = inspect.signature(function).parameters
            if defaults := {key: value for key, value in quiet.items() if key in arguments}:
                replace(pk, name, functools.partial(function, **defaults))
    replace(pk, "fit_many", functools.partial(pk.fit_many, **size))


def small_png(png):
    """The same picture in a palette of colours, which takes about a third of the bytes."""
    picture, file = Image.open(io.BytesIO(png)).convert("RGB"), io.BytesIO()
    palette = picture.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    palette.save(file, "png", optimize=True)
    return file.getvalue()
