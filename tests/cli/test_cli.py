import csv
import json
import shlex
import warnings
from pathlib import Path

import fsspec
import numpy as np
import pytest
from helpers import assert_close, normal, sorted_twin, symmetric, times, unique_indices

import blocktensor as bt
from blocktensor._advice import advice, option
from blocktensor._cli import inputs
from blocktensor._cli.main import commands, run
from blocktensor._files import packed_text
from blocktensor._running import running

DENSE, X = symmetric(3, 5), normal((4, 5))
EXPECTED = times(DENSE, X)


def packed(array, layout):
    return np.array([array[index] for index in unique_indices(array.ndim, len(array), layout)])


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", DENSE)
    np.save("x.npy", X)
    np.save("skew.npy", normal((5, 5, 5)))
    np.save("objects.npy", np.array([{}], object))
    np.savetxt("a.txt", packed(DENSE, "colex"))
    np.savetxt("x.csv", X, delimiter=",")
    np.savetxt("xt.csv", X.T)
    Path("cut.npy").write_bytes(Path("a.npy").read_bytes()[:-8])

    def call(line, succeeds=True):
        status, printed = run(shlex.split(line)), capsys.readouterr()
        assert (status == 0) == succeeds, printed.err
        return printed

    return call


@pytest.mark.parametrize("scheduler", ["sync", "threads", pytest.param("processes", marks=pytest.mark.slow)])
def test_packed_text_in_and_out(cli, scheduler):
    printed = cli(f"sttsm a.txt x.csv --order 3 --layout colex -o c.txt --scheduler {scheduler} --workers 2")
    assert ("to start" in printed.out) == (scheduler == "processes")
    assert_close(np.loadtxt("c.txt"), packed(EXPECTED, "colex"))


def test_the_other_formats_and_options(cli):
    cli("convert a.npy a.zarr -b 2")
    cli("sttsm a.zarr xt.csv --transpose --scale 3 -o c.zarr --memory-limit 50MB --trace t.svg")
    cli("convert c.zarr -o c.npy")
    assert_close(np.load("c.npy"), 3 * EXPECTED)
    assert Path("t.svg").exists()
    cli("convert c.zarr d.zarr --block-size 3")
    assert bt.load("d.zarr").block_size == 3
    assert_close(np.loadtxt(cli("sttsm a.npy x.npy").out.splitlines()), packed(EXPECTED, "lex"))
    cli("convert a.txt lex.txt -m 3 --layout colex --out-layout lex")
    assert np.array_equal(np.loadtxt("lex.txt"), packed(DENSE, "lex"))
    assert "its layout is lex" in cli("info lex.txt --layout colex", succeeds=False).err
    assert f"{np.linalg.norm(DENSE):.6f}"[:-1] in cli("info a.zarr --verify").out
    assert "less than dense" in cli("sttsm --order 3 -n 20 -p 7 --seed 1").out


@pytest.mark.slow
def test_a_dense_file_too_large_for_memory_streams(cli, monkeypatch, client):
    monkeypatch.setattr(inputs, "free_memory", lambda: 0)
    cli(f"sttsm a.npy x.csv -b 2 -o c.zarr --scheduler {client.scheduler.address}")
    assert_close(bt.load("c.zarr"), EXPECTED)
    cli("convert skew.npy s.zarr --symmetrize -b 2")
    assert_close(bt.load("s.zarr"), bt.from_dense(np.load("skew.npy"), symmetrize=True))


def test_a_new_block_size_does_not_need_the_tensor_in_memory(cli, monkeypatch):
    cli("convert a.npy a.zarr -b 2")
    with monkeypatch.context() as patch:
        patch.delattr(running, "compute")
        cli("convert a.zarr b.zarr -b 3")
    assert bt.load("b.zarr").block_size == 3
    assert np.array_equal(bt.load("b.zarr").to_dense(), DENSE)


def test_storage_options_reach_the_file_system(cli):
    cli("convert a.npy dir://a.zarr --storage-option target_protocol=memory --storage-option path=/cli")
    assert "(5, 5, 5)" in cli("info memory://cli/a.zarr").out
    assert "KEY=VALUE" in cli("info a.npy --storage-option anon", succeeds=False).err
    fsspec.filesystem("memory").rm("/cli", recursive=True)


def test_the_version_names_the_kernel(cli, monkeypatch):
    assert f"{bt.__version__}\nkernel: {bt.kernel()}" in cli("--version").out
    monkeypatch.setenv("BLOCKTENSOR_KERNEL", "numpy")
    assert "kernel: numpy\n" in (printed := cli("--version").out)
    assert "BLOCKTENSOR_KERNEL" in printed


@pytest.mark.filterwarnings("default::UserWarning")  # the command prints it
def test_a_warning_is_one_line_that_names_flags(cli, monkeypatch):
    def warning(*arguments, real=bt.sttsm, **options):
        warnings.warn(advice("slow;\npass ", option("block_size", 8)), stacklevel=1)
        return real(*arguments, **options)

    monkeypatch.setattr(bt, "sttsm", warning)
    assert cli("sttsm a.npy x.npy -o c.npy").err == "Warning: slow; pass --block-size 8\n"


def test_a_run_may_be_verified_and_traced(cli):
    cli("sttsm a.npy x.npy -o c.npy --verify --trace t.json")
    assert_close(np.load("c.npy"), EXPECTED)
    assert json.loads(Path("t.json").read_text())["traceEvents"]


def test_mode_groups(cli):
    np.save("g.npy", grouped := sorted_twin(normal((5,) * 4), [(0, 1), (2, 3)]))
    assert "((0, 1), (2, 3)); pass that as --symmetry" in cli("info g.npy", succeeds=False).err
    assert "mode groups" in cli("sttsm g.npy x.csv --symmetry 0,1:2,3 -o c.txt", succeeds=False).err
    cli("sttsm g.npy x.csv --symmetry '((0, 1), (2, 3))' -o c.npy")
    assert_close(np.load("c.npy"), times(grouped, X))


def test_moments_say_which_columns_are_labels(cli):
    Path("r.csv").write_text("when;x\nJan;1,0\nFeb;2,0\nMar;3,0\nApr;4,0\n")
    printed = cli("moment r.csv --order 4 --cumulant")
    assert np.loadtxt(printed.out.splitlines()) == -2.125
    assert "left out column 1 ('when')" in printed.err
    cli("moment x.npy -m 2 --no-center -o m.zarr")
    assert_close(bt.load("m.zarr"), X.T @ X / 4)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sttsm a.txt x.csv --order 3 -o c.txt", "--layout"),
        ("sttsm a.txt x.csv --layout lex -o c.txt", "--order"),
        ("sttsm a.txt x.csv --layout lex --order 2 -o c.txt", "fit no symmetric tensor"),
        ("sttsm a.npy xt.csv -o c.txt", "--transpose"),
        ("sttsm skew.npy x.csv -o c.zarr", "--symmetrize"),
        ("sttsm none.npy x.csv -o c.txt", "none.npy does not exist"),
        ("sttsm objects.npy x.csv -o c.txt", "not a whole .npy file of numbers"),
        ("sttsm cut.npy x.csv -o c.txt", "not a whole .npy"),
        ("sttsm a.npy x.csv -o c.bin", "cannot tell the format"),
        ("sttsm a.npy x.csv -o nowhere/c.txt", "folder"),
        ("sttsm a.npy x.csv -o a.npy", "--overwrite"),
        ("sttsm a.npy x.csv -o c.zarr --memory-limit 1kB", "--memory-limit"),
        ("sttsm a.npy x.csv -o c.zarr --scale 1e308", "overflows"),
        ("sttsm a.npy x.csv -o c.npy --scheduler gpu", "unknown scheduler"),
        ("sttsm a.npy", "MATRIX"),
        ("sttsm", "--order and -n"),
        ("sttsm -m 30 -n 1000", "would need"),
        ("convert a.npy", "TARGET"),
        ("info x.npy", "unequal lengths"),
        ("plan -m 0 -n 4", "--order"),
        ("graph -m 3 -n 4 -o graph.doc", ".svg"),
        ("scaling --workers two", "1,2,4"),
        ("plan -m 3 -n 4 --method factored", "only sttsm takes it"),
        ("graph -m 3 -n 4 --method factored", "only sttsm takes it"),
        ("scaling --method factored", "only sttsm takes it"),
        ("sttsm -m 40 -n 3", "--order must"),
        ("sttsm -m 3 -n 3 -w 5000", "--workers must"),
        ("info a.npy --rtol -1", "--rtol must"),
        ("info a.npy --symmetry 0,1", "such as 0,1:2,3"),
    ],
)
def test_a_mistake_gives_one_message_and_writes_nothing(cli, line, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    printed = cli(line, succeeds=False)
    assert message in printed.err
    assert printed.err.count("Error:") == 1
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_an_interrupted_write_keeps_the_old_file(cli, monkeypatch):
    def interrupted(file, *_):
        file.write("0.5")
        raise KeyboardInterrupt

    monkeypatch.setattr(packed_text, "write_packed", interrupted)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    cli("convert a.npy a.txt --overwrite", succeeds=False)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("name", commands.commands)
def test_every_option_has_help(cli, name):
    assert "Usage: blocktensor" in cli(f"{name} --help").out
    assert all(option.help for option in commands.commands[name].params if option.param_type_name == "option")


@pytest.mark.slow
def test_plan_graph_and_scaling(cli):
    assert cli("plan -m 4 -n 50 -p 20 -b 10 -w 2").out.strip() == str(bt.plan(4, 50, 20, 10, workers=2))
    cli("graph -m 3 -n 6 -b 2 --unfused")
    assert "56 tasks" in Path("graph.svg").read_text()
    cli("scaling -e strong -n 12 --scheduler threads -w 2 --repeats 2 -o out")
    rows = list(csv.DictReader(Path("out/scaling.csv").read_text().splitlines()))
    assert [(row["workers"], row["status"]) for row in rows] == [("1", "measured"), ("2", "measured")]
    assert Path("out/strong.png").exists()


@pytest.mark.parametrize("line", ["a.npy x.npy -o c.npy", "a.zarr x.npy -o c.zarr --verify"])
def test_the_method_may_be_called_factored(cli, line):
    np.save("x.npy", square := np.linalg.qr(normal(DENSE.shape[:2]))[0])
    bt.from_dense(DENSE).save("a.zarr")
    cli(f"sttsm {line} --method factored")
    assert_close(bt.load(line.split()[3]).to_dense(), times(DENSE, square), 1e-10)


@pytest.mark.parametrize("layout", ["s4", "s8"])
def test_packed_entries_in_an_array_file_get_the_flags_that_read_them(cli, layout):
    np.save("packed.npy", bt.random(4, 5, seed=0).to_packed(layout))
    assert "--layout" in cli("sttsm packed.npy x.npy -o c.npy", succeeds=False).err
    cli(f"sttsm packed.npy x.npy -o c.npy --order 4 --layout {layout}")
