import hashlib
import http.server
import socket
import threading

import numpy as np
import pandas as pd
import pooch
import pytest
import rdata

import epilib as epi
from epilib.datasets import us_cities
from epilib.workbook import cli


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serve an invented table in the real one's form, and keep the cache in `tmp_path`."""
    table = pd.DataFrame(
        {
            "loc": pd.Categorical(["BOSTON"] * 4 + ["ST LOUIS"] * 4),
            "cases": pd.array([None, 3, 5, 8, 1, 1, 2, 3], "Int32"),
            "pop": 1e5,
            "rec": 50.5,
            "decimalYear": np.tile(1920 + np.arange(4) / 26, 2),
        }
    )
    rdata.write_rda(tmp_path / "served", {"dalziel": table})

    class Handler(http.server.BaseHTTPRequestHandler):
        body, status, requests = (tmp_path / "served").read_bytes(), 200, 0

        def do_GET(self):
            Handler.requests += 1
            self.send_response(self.status)
            self.send_header("Content-Length", str(len(self.body)))
            self.end_headers()
            self.wfile.write(self.body)

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as listener:
        threading.Thread(target=listener.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setattr(us_cities, "ADDRESS", f"http://127.0.0.1:{listener.server_port}/file")
        monkeypatch.setattr(us_cities, "SHA256", hashlib.sha256(Handler.body).hexdigest())
        monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("EPILIB_DATA", raising=False)
        yield Handler
        listener.shutdown()


def test_the_file_is_downloaded_once_and_in_silence(server, capfd):
    boston = epi.datasets.us_measles("Boston")
    np.testing.assert_array_equal(boston["cases"], [np.nan, 3, 5, 8])
    assert list(boston) == ["time", "cases", "births", "population"]
    assert epi.datasets.us_measles(" st. louis")["cases"].tolist() == [1, 1, 2, 3]
    assert (server.requests, capfd.readouterr()) == (1, ("", ""))
    with pytest.raises(ValueError, match="did you mean 'Boston'"):
        epi.datasets.us_measles("Bostn")


def test_a_corrupt_download_is_not_kept_and_a_corrupt_cache_is_renewed(server, tmp_path):
    sound, server.body = server.body, server.body[:-9]
    with pytest.raises(OSError, match="wrong checksum"):
        epi.datasets.us_measles()
    assert not list((tmp_path / "cache").iterdir())
    (tmp_path / "cache" / "dalziel.rda").write_bytes(server.body)
    server.body = sound
    assert len(epi.datasets.us_measles()) == 4


@pytest.mark.parametrize("written", ["{}", '"{}"', "{}/", "{}/dalziel.rda"])
def test_a_folder_of_data_needs_no_request(server, tmp_path, monkeypatch, written):
    (folder := tmp_path / "my données").mkdir()
    (folder / "dalziel.rda").write_bytes(server.body)
    monkeypatch.setenv("EPILIB_DATA", written.format(folder))
    assert (len(epi.datasets.us_measles()), server.requests) == (4, 0)
    (folder / "dalziel.rda").write_text("<html>")
    with pytest.raises(OSError, match="saved web page"):
        epi.datasets.us_measles()
    assert (folder / "dalziel.rda").read_text() == "<html>"


@pytest.mark.parametrize("refused", [False, True])
def test_offline_the_message_says_what_to_fetch_and_where_to_put_it(
    server, tmp_path, monkeypatch, refused
):
    server.status = 404
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        if refused:
            monkeypatch.setattr(us_cities, "ADDRESS", f"http://127.0.0.1:{deaf.getsockname()[1]}/")
        with pytest.raises(OSError, match="EPILIB_DATA") as caught:
            epi.datasets.us_measles()
    assert us_cities.ADDRESS in str(caught.value)
    assert str(tmp_path / "cache" / "dalziel.rda") in str(caught.value)


def test_check_skips_only_the_notebook_that_lacks_its_data(server, tmp_path, capsys):
    paths = [tmp_path / "a.ipynb", tmp_path / "b.ipynb"]
    for path, text in zip(paths, ["epi.datasets.us_measles()", "1"], strict=True):
        path.write_text(text)
    server.status = 500
    assert cli._with_their_data(paths) == paths[1:]
    assert "Skipping a.ipynb: dalziel.rda could not be downloaded" in capsys.readouterr().out
    server.status = 200
    assert cli._with_their_data(paths) == paths


def test_real_boston_gives_the_figures_of_tsir():
    boston = epi.datasets.us_measles("Boston")
    assert (len(boston), boston["cases"].isna().sum()) == (1118, 37)
    found = epi.fit_tsir(boston.query("1920 <= time < 1941")).estimates
    assert found[["alpha", "reporting_rate"]].tolist() == pytest.approx([0.906, 0.422], abs=1e-3)
    assert found["mean_susceptibles"] == pytest.approx(59_500, rel=0.01)
