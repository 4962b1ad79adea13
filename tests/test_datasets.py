import http.server
import threading

import pytest

import jaxperturb as jp
from jaxperturb import datasets


@pytest.mark.parametrize("name", datasets.names())
def test_from_the_data_folder(data, name):
    loaded = datasets.load(name)
    assert data in loaded.path.resolve().parents and "(20" in loaded.citation
    assert (
        loaded.data.shape[::2] == (8, 3)
        if name == "grassland_interactions"
        else len(loaded.data) >= 8
    )


def test_download_checksum_cache_and_offline(data, tmp_path, monkeypatch):
    content, requests = [b"time,n\n1,2\n"], []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(content[0])

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr("pooch.os_cache", lambda _: tmp_path)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("JAXPERTURB_DATA")
        threading.Thread(target=server.serve_forever, daemon=True).start()
        with pytest.raises(jp.DataError, match="checksum"):
            datasets.load("beninca_2015")
        content[0] = (data / "series/beninca_2015.csv").read_bytes()
        assert datasets.load("beninca_2015").data.values.shape == (251, 4)
        server.shutdown()
    assert requests[0].endswith("/data/empirical_time_series/beninca_2015.csv")
    assert datasets.load("beninca_2015").path.parent.parent == tmp_path
    with pytest.raises(jp.DataError, match="series/beninca_2009.csv.*JAXPERTURB_DATA"):
        datasets.load("beninca_2009")
