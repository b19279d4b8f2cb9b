"""Two models that this project neither wrote nor trained, and seeded inputs for them.

- The text-direction classifier `ch_ppocr_mobile_v2.0_cls`, as shipped in rapidocr-onnxruntime
  (github.com/RapidAI/RapidOCR, Apache-2.0).
- PROSAIL, a physical model of the light that a plant canopy reflects, from J. Gomez-Dans's package
  prosail (github.com/jgomezdans/prosail).
"""

from collections.abc import Callable
from importlib.metadata import distribution
from pathlib import Path

import numpy as np

from bacc_common.batch.arrays import Array

_MODEL = "rapidocr_onnxruntime/models/ch_ppocr_mobile_v2.0_cls_infer.onnx"
_HEIGHT, _WIDTH = 48, 192
_FONTS = ("DejaVuSans", "DejaVuSans-Bold", "DejaVuSansMono", "DejaVuSerif", "STIXGeneral")
_WORDS = (
    "Invoice total amount paid due date order number Street North bridge garden market price "
    "weight Monday April ticket platform keep frozen open here thank you page chapter figure "
    "quality report signed by the of and for 12 2048 37.50 No. 906"
)
_CANOPY = {
    "n": (1.0, 2.5),  # layers in a leaf
    "cab": (10, 80),  # chlorophyll, µg/cm²
    "car": (2, 20),  # carotenoids, µg/cm²
    "cbrown": (0, 1),  # brown pigment
    "cw": (0.004, 0.04),  # water, cm
    "cm": (0.002, 0.016),  # dry matter, g/cm²
    "lai": (0.5, 7),  # leaf area index
    "lidfa": (30, 70),  # mean leaf angle, degrees
    "tts": (10, 60),  # the sun's zenith angle, degrees
    "psoil": (0, 1),  # how dry the soil is
}


def text_direction() -> Callable[[Array], Array]:
    """From grey lines in [0, 1] to the probabilities of upright and of upside down."""
    import onnxruntime

    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads = 1
    file = distribution("rapidocr-onnxruntime").locate_file(_MODEL)
    session = onnxruntime.InferenceSession(str(file), settings, ["CPUExecutionProvider"])

    def classify(lines: Array) -> Array:
        colour = np.repeat(2 * lines[:, None] - 1, 3, axis=1)
        return session.run(None, {session.get_inputs()[0].name: colour})[0]

    return classify


def text_lines(count: int) -> tuple[Array, Array]:
    """Random words in Matplotlib's fonts on noisy paper, and which lines are upside down."""
    import matplotlib
    from PIL import Image, ImageDraw, ImageFont

    random, folder = np.random.default_rng(0), Path(matplotlib.get_data_path(), "fonts", "ttf")
    lines, turned = np.empty((count, _HEIGHT, _WIDTH), np.float32), random.integers(2, size=count)
    for number in range(count):
        font = ImageFont.truetype(folder / f"{random.choice(_FONTS)}.ttf", random.uniform(26, 38))
        image = Image.new("L", (_WIDTH, _HEIGHT), int(random.integers(180, 256)))
        start = random.uniform(0, 8), _HEIGHT / 2 + random.uniform(-3, 3)
        text = " ".join(random.choice(_WORDS.split(), 5))
        ImageDraw.Draw(image).text(start, text, int(random.integers(80)), font, anchor="lm")
        grey = np.asarray(image.rotate(180 * turned[number])) / 255
        lines[number] = (grey + random.normal(0, 0.02, grey.shape)).clip(0, 1)
    return lines, turned


def canopies(count: int) -> Array:
    """Ten properties of each canopy, in their own units and uniform over their ranges."""
    low, high = np.transpose([*_CANOPY.values()])
    return np.random.default_rng(0).uniform(low, high, (count, len(_CANOPY)))


def reflectance(items: Array) -> Array:
    """Each canopy's spectrum from above, at 2,101 wavelengths from 400 to 2,500 nm."""
    import prosail

    fixed = {"hspot": 0.05, "tto": 0.0, "psi": 0.0, "rsoil": 1.0}
    # Coded shares can leave the model's domain. It then gives NaN, and the job drops that share.
    with np.errstate(all="ignore"):
        return np.array(
            [
                prosail.run_prosail(**dict(zip(_CANOPY, item, strict=True)), **fixed)
                for item in items
            ]
        )
