import functools
import json
import os
import shutil
import subprocess
import sys
import threading
import time
import types
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import psutil
import pytest
from scipy import stats

import epilib as epi
from epilib.inference.study.fingerprints import fingerprint

cloudpickle.register_pickle_by_value(sys.modules[__name__])  # as a notebook's functions travel


def normals(rng):
    return rng.normal(1, 2, 16)


def mean(data, rng):
    row = data.mean() + np.array([0, -0.98, 0.98])
    return pd.DataFrame([row], ["mu"], ["estimate", "lower", "upper"])


def shaky(data, rng):
    if data[0] > 3:
        raise ArithmeticError("too far")
    return {"mu": data[0] + 1 + 0.01 * rng.random()}


def households(rng):
    return epi.ReedFrost(susceptibles=3, p=0.2).simulate_final_sizes(runs=30, rng=rng)


def exact(sizes, rng):
    return epi.fit_final_sizes(sizes, epi.ReedFrost, susceptibles=3)


SCENARIOS = {"normal": (normals, {"mu": 1, "sigma": 2})}
METHODS = {"mean": mean, "shaky": shaky}


def run(scenarios=SCENARIOS, methods=METHODS, **options):
    return epi.simulation_study(
        scenarios, methods, **{"replicates": 6, "workers": 1, "rng": 1} | options
    )


def assert_same(first, second):
    pd.testing.assert_frame_equal(
        *(study.rows.drop(columns="seconds") for study in (first, second)), check_exact=True
    )


def test_the_summary_has_the_known_bias_error_coverage_and_failures():
    study = run(replicates=1_000)
    good, bad = study.summary.itertuples()
    assert (good.parameter, good.fits, good.failures) == ("mu", 1_000, 0)
    assert abs(good.bias) < 3 * good.bias_error
    assert (good.bias_error, good.rmse) == pytest.approx((0.5 / 1_000**0.5, 0.5), rel=0.07)
    assert good.coverage == pytest.approx(0.95, abs=0.02)
    assert bad.failures == pytest.approx(1_000 * stats.norm.sf(1), abs=35)
    assert abs(bad.bias - 1 - stats.truncnorm(-np.inf, 1, scale=2).mean()) < 3 * bad.bias_error
    assert np.isnan(bad.coverage)
    assert set(study.rows["failure"].dropna()) == {"ArithmeticError: too far"}


def test_methods_share_each_data_set_and_may_apply_to_some_scenarios_only():
    scenarios = SCENARIOS | {"<b>colds": (households, {"p": 0.2})}
    methods = {"a": {"normal": mean}, "b": {"normal": mean, "<b>colds": exact}}
    study = run(scenarios, methods, replicates={"a": 2, "b": 3})
    a, b, _ = (
        rows["estimate"].tolist()
        for _, rows in study.rows.groupby(["scenario", "method"], sort=False)
    )
    assert a == b[:2]
    assert study.summary["fits"].tolist() == [2, 3, 3]
    assert "<b>" not in study._repr_html_()


@pytest.mark.parametrize(
    ("method", "words"),
    [
        (lambda *_: None, "must return a Fit"),
        (lambda *_: {"mu": np.nan}, "not finite"),
        (lambda *_: {"nu": 1}, "the truth has"),
        (lambda *_: sys.exit(), "SystemExit"),
        (lambda data: 1, "TypeError"),
        (lambda *given: -mean(*given), "lower end"),
    ],
)
def test_whatever_goes_wrong_in_a_fit_is_a_row(method, words):
    with pytest.warns(UserWarning, match=f"every fit by 'broken' failed: .*{words}"):
        study = run(methods={"broken": method}, replicates=2)
    assert study.summary["failures"].tolist() == [2, 2]
    assert study.rows["failure"].str.contains(words).all()


def test_an_interrupted_study_resumes_and_repeats_nothing(tmp_path, monkeypatch):
    path, log = tmp_path / "new folder" / "rows.jsonl", tmp_path / "log"

    def counted(data, rng):
        with log.open("a") as file:
            file.write("x")
        if len(log.read_text()) == 3:
            raise KeyboardInterrupt
        return mean(data, rng)

    with pytest.raises(KeyboardInterrupt):
        run(methods={"mean": counted}, path=path)
    path.write_bytes(path.read_bytes() + b'{"scenario": "nor')
    methods = METHODS | {"mean": counted}
    assert_same(run(methods=methods, path=path, replicates=8, rng=None), run(replicates=8))
    assert len(log.read_text()) == 8 + 1
    assert_same(run(methods=methods, path=path, replicates=2), run(replicates=2))
    assert len(path.read_text().splitlines()) == 1 + 16


@pytest.mark.parametrize(
    "change",
    [
        {"rng": 2},
        {"level": 0.9},
        {"scenarios": {"normal": (normals, {"mu": 2, "sigma": 2})}},
        {"scenarios": {"normal": (lambda rng: rng.normal(1, 3, 16), {"mu": 1, "sigma": 2})}},
        {"methods": {"mean": shaky, "shaky": shaky}},
        {"methods": {"mean": mean}},
    ],
)
def test_rows_from_another_design_are_refused(tmp_path, change):
    run(path=(path := tmp_path / "rows"))
    before = path.read_bytes()
    with pytest.raises(ValueError, match="another design"):
        run(path=path, **change)
    assert path.read_bytes() == before


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_by_an_editor_resumes(tmp_path, encoding):
    run(path=(path := tmp_path / "rows"), replicates=2)
    path.write_text(path.read_text().replace("\n", "\r\n\r\n").strip(), encoding, newline="")
    assert_same(run(path=path), run())
    assert len([json.loads(line) for line in path.read_text().splitlines()]) == 13


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda text: "my,table\n1,2\n", "left as it is"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "later release"),
        (lambda text: text.replace('"estimates"', '"x"', 1), "line 2 of"),
    ],
)
def test_other_files_are_named_and_left_alone(tmp_path, edit, words):
    run(path=(path := tmp_path / "rows"))
    path.write_text(text := edit(path.read_text()))
    with pytest.raises(ValueError, match=words):
        run(path=path)
    assert path.read_text() == text


def coin(rng):
    return rng.random()


def guess(data, rng):
    raise AssertionError("a saved fit was made again")


def test_a_file_of_version_1_opens_whole(tmp_path):
    saved = Path(__file__).parents[2] / "data" / "study_version_1.jsonl"
    design = {"coin": (coin, {"p": 0.5})}, {"guess": guess}
    rows = run(*design, replicates=3, rng=None, path=shutil.copy(saved, tmp_path)).rows
    right = [[0.75, 0.25, np.inf, 0.25], [np.nan, np.nan, np.nan, 0.5], [0.5, np.nan, np.nan, 1]]
    np.testing.assert_array_equal(rows[["estimate", "lower", "upper", "seconds"]], right)
    assert rows["failure"].dropna().tolist() == ["ValueError: no"]


def test_a_fingerprint_follows_what_a_function_reads():
    def reading(value):
        return fingerprint(lambda: value)

    values = [
        *[1, 1.5, "1", [1], {"a": 1}, {"a": 2}, np.arange(2_000), np.arange(2_000) % 1_999],
        *[stats.norm(0, 1), stats.norm(0, 2), epi.sir(), epi.seir(), mean, shaky],
        *[functools.partial(mean, 1), functools.partial(mean, 2), pd.Series([1]), pd.Series([2])],
    ]
    assert len(set(map(reading, values))) == len(values)
    assert reading(stats.norm(0, 1)) == reading(stats.norm(0, 1))


def test_a_fingerprint_follows_the_users_modules_and_classes():
    settings, prints = types.ModuleType("settings"), []

    class Options:
        size = 1

    for settings.size, Options.size, settings.unused in [
        (1, 1, 1),
        (2, 1, 1),
        (1, 2, 1),
        (1, 1, 2),
    ]:
        prints.append(fingerprint(lambda: settings.size + Options.size))
    assert len(set(prints)) == 3
    assert prints[0] == prints[3]


def test_a_fingerprint_is_the_same_in_another_process_and_ignores_comments(tmp_path):
    code = (
        "import epilib as epi\nfrom epilib.inference.study.fingerprints import fingerprint\n"
        "names, model = set('abcdef'), epi.sir()\n{}def f(n):\n    return names, model, f(n){}\n"
        "print(fingerprint(f))"
    )
    prints = set()
    for seed, gaps in enumerate([("", ""), ("\n\n", "  # why")]):
        (script := tmp_path / f"{seed}.py").write_text(code.format(*gaps))
        settings = os.environ | {"PYTHONHASHSEED": str(seed)}
        prints.add(subprocess.check_output([sys.executable, script], env=settings))
    assert len(prints) == 1


def fatal(data, rng):
    if data[0] > 3:
        os._exit(1)
    return shaky(data, rng)


def test_local_processes_give_the_same_rows_and_a_crash_is_one_of_them():
    found, right = run(methods=METHODS | {"shaky": fatal}, workers=2), run()
    assert right.rows["failure"].count() > 0
    found.rows["failure"] = found.rows["failure"].replace(
        "its process died", "ArithmeticError: too far"
    )
    assert_same(found, right)


def outbreak(rng):
    reports = epi.Reports(of="prevalence", noise="poisson")
    path = epi.sir().simulate(
        {"beta": 2, "gamma": 1, "N": 500, "I0": 9}, times=range(1, 9), step=0.25, rng=rng
    )
    return reports.sample(reports.true_counts(path.loc[0]), {"rho": 1}, rng=rng).reset_index()


def searched(cases, rng):
    time.sleep(0.1)  # so that a worker is killed at work
    known = {"fixed": {"gamma": 1, "N": 500, "I0": 9, "rho": 1}, "particles": 200, "iterations": 5}
    model = epi.sir(), epi.Reports(of="prevalence", noise="poisson")
    return epi.fit_iterated_filtering(cases, *model, start={"beta": 2}, rng=rng, **known).estimates


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_rows(tmp_path):
    from distributed import Client

    design = {"outbreak": (outbreak, {"beta": 2})}, {"IF2": searched}
    path, saved = tmp_path / "rows", []
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with Client(n_workers=2, threads_per_worker=1, processes=True, **options) as client:
        victim = psutil.Process(min(client.run(os.getpid).values()))

        def kill():
            for _ in range(12_000):
                if path.exists() and (count := len(path.read_text().splitlines()) - 1) >= 4:
                    victim.kill()
                    return saved.append(count)
                time.sleep(0.01)

        (killer := threading.Thread(target=kill, daemon=True)).start()
        found = run(*design, replicates=24, path=path, client=client, workers=None)
        killer.join()
    assert 4 <= saved[0] < 20
    assert not victim.is_running()
    assert found.summary["failures"].tolist() == [0]
    assert_same(found, run(*design, replicates=24))


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"scenarios": {"a": normals}}, TypeError, r"\(simulate, truth\)"),
        ({"scenarios": {}}, TypeError, "scenarios must be"),
        ({"methods": {"a": {"nrmal": mean}}}, ValueError, "'nrmal'"),
        ({"methods": {"a": 1}}, TypeError, "method 'a'"),
        ({"replicates": {"mean": 1}}, TypeError, "replicates of 'shaky'"),
        ({"client": "tcp"}, TypeError, "Dask"),
        ({"path": "."}, ValueError, "folder"),
        ({"path": 3}, TypeError, "path must be"),
        ({"scenarios": {"a": (lambda rng: 1 / 0, {"mu": 1})}}, ZeroDivisionError, "division"),
    ],
)
def test_a_bad_design_is_refused(options, error, words):
    with pytest.raises(error, match=words):
        run(**options)


EDITABLE = [
    "@dataclasses.dataclass\nclass M:\n    def __call__(self, data, rng): return {{'mu': {}}}",
    "class M(typing.NamedTuple):\n    def __call__(self, data, rng): return {{'mu': {}}}",
    "class M(dict):\n    def __call__(self, data, rng): return {{'mu': {}}}",
    "class M:\n    _shift = {}\n    def __call__(self, data, rng): return {{'mu': self._shift}}",
    "@dataclasses.dataclass(slots=True, repr=False)\nclass M:\n    shift: int = {}\n"
    "    def __call__(self, data, rng): return {{'mu': self.shift}}",
    "class Base:\n    @functools.cached_property\n    def shift(self): return {}\n"
    "class M(Base):\n    def __repr__(self): return 'M'\n"
    "    def __call__(self, data, rng): return {{'mu': self.shift}}",
]


@pytest.mark.parametrize("source", EDITABLE)
def test_an_edited_callable_object_is_noticed_and_an_unedited_one_is_not(tmp_path, source):
    def made(shift):
        names = {"__name__": __name__}
        exec("import dataclasses, functools, typing\n" + source.format(shift), names)
        return {"methods": {"m": names["M"]()}, "path": tmp_path / "rows"}

    run(**(same := made(1)))
    for design in (same, made(1)):
        assert run(**design).summary["bias"].tolist() == [0]
    with pytest.raises(ValueError, match="another design"):
        run(**made(100))


def test_the_notes_say_what_the_summary_leaves_out():
    def patchy(data, rng):
        return mean(data, rng) if data[0] > 1 else {"mu": data.mean()}

    study = run(methods={"<patchy>": patchy}, replicates=20)
    missing = study.rows["lower"].isna().sum()
    assert 0 < missing < 20
    assert "does not estimate sigma" in study.notes[0]
    assert f"no interval for mu in {missing} of 20 fits" in repr(study)
    assert "&lt;patchy&gt;&#x27; does not estimate sigma" in study._repr_html_()
