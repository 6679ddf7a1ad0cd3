import pytest
from PIL import Image
from support.files import samples

from fe_ddtv.cli import main
from fe_ddtv.cli.console import COMPILING


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    """Run a command line in a folder that holds in.png, and check its status."""
    monkeypatch.chdir(tmp_path)
    Image.fromarray(samples((12, 17))).save("in.png")

    def shell(line, status=0):
        returned = main(line.split())
        printed = capsys.readouterr()
        assert returned == status, printed.err
        return printed._replace(err=printed.err.replace(f"{COMPILING}\n", ""))

    shell.folder = tmp_path
    return shell
