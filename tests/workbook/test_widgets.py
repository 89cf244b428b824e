import gc
import warnings

import pytest

import epilib as epi

SLIDER = epi.Slider("λ", 0, 1, step=0.1, value=0.5)


def test_moving_a_control_replaces_the_picture():
    seen = []

    @epi.explore(x=SLIDER, kind=epi.Choice("kind", {"a": 1, "b": 2}))
    def explorer(ax, x, kind):
        seen.append((x, kind))
        ax.plot([0, x, kind])

    before, text = bytes(explorer.picture.value), repr(explorer)
    explorer.controls["x"].value = 0.1 + 0.2
    explorer.controls["kind"].value = "b"
    assert seen == [(0.5, 1), (0.3, 1), (0.3, 2)]
    assert bytes(explorer.picture.value) != before
    assert repr(explorer) != text
    assert explorer._repr_mimebundle_()["image/png"].startswith(b"\x89PNG")


def test_errors_and_warnings_show_in_place_as_text_and_then_clear():
    @epi.explore(x=SLIDER)
    def explorer(ax, x):
        if x == 0:
            raise ValueError("<script>")
        if x == 1:
            warnings.warn("careful", stacklevel=1)

    explorer.controls["x"].value = 0
    assert "ValueError: &lt;script&gt;" in explorer._message.value
    explorer.controls["x"].value = 1
    assert explorer.problem == "UserWarning: careful"
    explorer.controls["x"].value = 0.2
    assert explorer.problem == explorer._message.value == ""


@pytest.mark.parametrize(
    ("module", "shown"), [("__main__", "DeprecationWarning: old"), ("sympy.core.evalf", "")]
)
def test_a_deprecation_shows_only_if_the_notebook_causes_it(module, shown):
    @epi.explore(x=SLIDER)
    def explorer(ax, x):
        warnings.warn_explicit("old", DeprecationWarning, "file.py", 1, module)

    assert explorer.problem == shown


def test_later_cells_cannot_change_a_widget():
    notebook = {"height": 7}
    exec("def helper(): return height\ndef draw(ax, x): ax.plot([height, helper()])", notebook)
    explorer = epi.explore(x=SLIDER)(notebook["draw"])
    notebook["height"] = 9
    explorer.controls["x"].value = 0.1
    assert "y 7..7" in repr(explorer)


def test_a_run_button_waits_for_its_click():
    seen = []
    explorer = epi.explore(x=SLIDER, run_button=True)(lambda ax, x: seen.append(x))
    explorer.controls["x"].value = 1
    assert seen == [0.5]
    explorer.button.click()
    assert seen == [0.5, 1]


def test_bad_declarations_are_refused():
    with pytest.raises(ValueError, match="raw LaTeX"):
        epi.Slider(r"$\beta$", 0, 1, step=1, value=0)
    with pytest.raises(ValueError, match="value must be"):
        epi.Slider("β", 0, 1, step=1, value=2)
    with pytest.raises(ValueError, match="value must be one of"):
        epi.Choice("n", [1, 2], value=3)
    with pytest.raises(TypeError, match="x must be a Slider"):
        epi.explore(x=(0, 1))
    with pytest.raises(TypeError, match="must take the axes"):
        epi.explore(x=SLIDER)(lambda ax, y: None)


def test_a_player_and_its_slider_follow_each_other():
    seen = []

    @epi.explore(t=epi.Slider("t", 1, 2, step=0.1, value=1.5, play=True))
    def explorer(ax, t):
        seen.append(t)

    slider, player = explorer._box.children[0].children
    assert (player.value, player.max) == (5, 10)
    player.value = 7
    slider.value = 1.2
    assert (seen, player.value) == ([1.5, 1.7, 1.2], 2)


def test_the_labels_share_a_width_that_holds_the_longest():
    long = epi.Choice("fortnights between two knots of the spline", ["one", "two"])
    explorer = epi.explore(x=SLIDER, knots=long)(lambda ax, x, knots: ax.plot([x]))
    (width,) = {control.style.description_width for control in explorer.controls.values()}
    # A letter of JupyterLab's font is a little over half an em wide, on average.
    assert float(width.removesuffix("em")) > 0.55 * len(long.label)


def test_sliders_report_while_they_are_dragged():
    explorer = epi.explore(x=SLIDER, n=epi.Choice("n", [1, 10]))(lambda ax, x, n: None)
    assert all(control.continuous_update for control in explorer.controls.values())


def test_a_position_always_gives_the_same_picture():
    @epi.explore(x=SLIDER)
    def explorer(ax, x):
        ax.plot([1, 10**x])
        if x == 1:
            ax.set(yscale="log", title="top", facecolor="red")
            ax.twinx()
            raise ValueError("halfway through")

    before, collecting = bytes(explorer.picture.value), gc.get_threshold()
    for x in (0, 1, 0.5):
        explorer.controls["x"].value = x
    assert bytes(explorer.picture.value) == before
    assert gc.get_threshold() == collecting


def test_the_alternative_text_follows_the_picture_and_stays_text():
    explorer = epi.explore(x=SLIDER)(lambda ax, x: ax.set_title(f'"><b>{x}'))
    explorer.controls["x"].value = 0.2
    assert 'data-alt="Plot: &quot;&gt;&lt;b&gt;0.2."' in explorer._names.value
