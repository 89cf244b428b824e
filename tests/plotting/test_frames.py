import io

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image
from scipy.ndimage import maximum_filter

from epilib.plotting.figures import SummarisedFigure, in_words, lay_out
from epilib.plotting.frames import Frames, as_png


def plain(ax):
    ax.plot([1, 2, 3], [1, 4, 2], "o-", label="cases")
    ax.set(xlabel="day", ylabel="people", title=r"rate $\beta^2$")
    ax.legend()


CHANGES = {
    "nothing": lambda ax: None,
    "log": lambda ax: ax.set(yscale="log", xscale="log"),
    "twin": lambda ax: ax.twinx().set(ylabel="deaths", ylim=(0, 50_000)),
    "colour bar": lambda ax: ax.figure.colorbar(ax.imshow([[1, 2], [3, 4]]), label="risk"),
    "wide ticks": lambda ax: ax.set_yticks([1, 4], ["a very long label", "another"]),
    "turned ticks": lambda ax: ax.set_xticks([1, 3], ["January", "February"], rotation=60),
    "styled ticks": lambda ax: ax.tick_params(colors="red", length=9, labelsize=14),
    "offset": lambda ax: ax.set(ylim=(0, 3e9), title="two\nlines"),
    "aspect": lambda ax: ax.set(aspect="equal", facecolor="yellow"),
    "no axes": lambda ax: ax.set_axis_off(),
    "outer legend": lambda ax: ax.legend(loc="upper left", bbox_to_anchor=(1, 1)),
    "heading": lambda ax: ax.figure.suptitle("heading"),
    "size": lambda ax: ax.figure.set_size_inches(4, 5),
    "inset": lambda ax: ax.inset_axes([0.1, 0.5, 0.3, 0.3]).plot([0, 1]),
    "own place": lambda ax: ax.set_position([0.3, 0.3, 0.4, 0.4]),
    "faint text": lambda ax: ax.text(2, 2, "faint", alpha=0.3, color="red", size=30),
    "polar": lambda ax: ax.figure.add_subplot(ax.get_subplotspec(), polar=True).plot([0, 1]),
}


def frame(frames, change):
    figure, ax = frames.blank()
    plain(ax)
    CHANGES[change](ax)
    return figure, np.asarray(frames.picture(figure))


@pytest.fixture(scope="module")
def used():
    frames = Frames(1)
    return frames, frame(frames, "nothing")[1]


@pytest.mark.parametrize("change", CHANGES)
def test_a_frame_leaves_nothing_to_the_next(used, change):
    frames, first = used
    frame(frames, change)
    assert (frame(frames, "nothing")[1] == first).all()


@pytest.mark.parametrize(
    ("change", "is_first"),
    [
        *((x, False) for x in CHANGES),
        *((x, True) for x in ["twin", "colour bar", "aspect", "size"]),
    ],
)
def test_a_frame_is_what_matplotlib_draws_and_is_not_cut_off(used, change, is_first):
    figure, ours = frame(Frames(1) if is_first else used[0], change)
    fresh = SummarisedFigure()
    plain(ax := lay_out(fresh, 1, 1))
    CHANGES[change](ax)
    if change != "heading":
        fresh.set_layout_engine("none")
        for theirs, like in zip(fresh.axes, figure.axes, strict=True):
            theirs.set_position(like.get_position(original=True))
    (canvas := FigureCanvasAgg(fresh)).draw()
    inks = [255 - x[..., :3].astype(int) for x in (ours, np.asarray(canvas.buffer_rgba()))]
    assert inks[0].sum() == pytest.approx(inks[1].sum(), rel=0.01)
    # Text starts on a whole pixel, and so may lie half a pixel from Matplotlib's.
    for one, other in (inks, inks[::-1]):
        assert (one <= 2 * maximum_filter(other, (3, 3, 1)) + 40).all()
    assert not inks[0][[0, -1]].any()
    assert not inks[0][:, [0, -1]].any()


def test_the_axes_keep_their_place_while_the_labels_grow_a_little():
    frames, places = Frames(2), set()
    for top in (1, 0.4, 30, 400):
        figure, axes = frames.blank()
        for ax in axes:
            ax.set(ylim=(0, top), ylabel="cases")
        frames.picture(figure)
        places.add(tuple(ax.get_position().bounds for ax in axes))
    assert len(places) == 1


def test_a_frames_figure_can_be_changed_and_saved_afterwards(used):
    figure, _ = frame(used[0], "nothing")
    figure.axes[0].set_xlim(100, 200)
    figure.savefig(io.BytesIO())
    assert "100" in [tick.label1.get_text() for tick in figure.axes[0].xaxis.majorTicks]


@pytest.mark.parametrize("shape", [(1, 1, 3), (7, 13, 3)])
def test_pillow_reads_the_png_back(shape):
    pixels = np.random.default_rng(1).integers(0, 256, shape, np.uint8)
    png = as_png(Image.fromarray(pixels))
    Image.open(io.BytesIO(png)).verify()
    assert np.array_equal(Image.open(io.BytesIO(png)), pixels)


def test_a_figure_is_described_in_words(used):
    figure, _ = frame(used[0], "nothing")
    assert in_words(figure) == "Plot of people against day showing cases: rate beta^2."
