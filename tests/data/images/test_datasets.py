import gzip
import hashlib
import pickle
import struct
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.datasets import CIFAR10, FashionMNIST

import decentorch as dt
from decentorch.data.images.datasets import load

PIXELS = np.random.default_rng(0).integers(256, size=(6, 4, 4), dtype=np.uint8)
LABELS = np.array([0, 1, 2, 2, 1, 0], dtype=np.uint8)
IMAGES_FILE = "train-images-idx3-ubyte"


def everything(examples):
    images, labels = examples[torch.arange(len(examples))]
    return images.numpy(), labels.tolist()


def idx_bytes(array):
    return struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape) + array.tobytes()


def write_idx(folder, suffix="", pack=bytes):
    folder.mkdir(parents=True, exist_ok=True)
    for part, count in (("train", 6), ("t10k", 2)):
        for kind, array in (("images-idx3", PIXELS), ("labels-idx1", LABELS)):
            (folder / f"{part}-{kind}-ubyte{suffix}").write_bytes(pack(idx_bytes(array[:count])))


def write_images(root, classes, count=5):
    for name, shade in classes.items():
        (root / name).mkdir(parents=True)
        for index in range(count):
            Image.new("L", (9 + index, 7), shade).save(root / name / f"{index}.PNG")


def md5(path):
    return hashlib.md5(path.read_bytes()).hexdigest()


def test_the_default_is_the_digits_with_a_fifth_held_out():
    data = load(None, None)
    assert (len(data.train), len(data.test), len(data.classes)) == (1442, 355, 10)
    assert everything(data.test)[0].shape == (355, 1, 8, 8)


@pytest.mark.parametrize("name", [None, "fashion-mnist"])
@pytest.mark.parametrize(
    ("place", "suffix", "pack"),
    [("", "", bytes), ("", ".gz", gzip.compress), ("FashionMNIST/raw", ".gz", bytes)],
)
def test_idx_files(tmp_path, name, place, suffix, pack):
    write_idx(tmp_path / place, suffix, pack)
    data = load(name, tmp_path)
    images, labels = everything(data.train)
    np.testing.assert_array_equal(images[:, 0], PIXELS)
    assert (labels, len(data.test), data.classes) == (LABELS.tolist(), 2, ["0", "1", "2"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not an IDX file"),
        (b"<html>Not found</html>", "not an IDX file"),
        (idx_bytes(LABELS), "not an IDX file"),
        (idx_bytes(PIXELS)[:-1], "announces 96 bytes but 95 follow"),
        (gzip.compress(idx_bytes(PIXELS), mtime=0)[:-20], "Cannot read"),
        (idx_bytes(PIXELS[:5]), "5 train images but 6 labels"),
        (idx_bytes(PIXELS[:0]), "holds no data"),
        (idx_bytes(PIXELS[:, :2]), "differ in size"),
        (None, f"has no {IMAGES_FILE}"),
    ],
    ids=range(9),
)
def test_damaged_idx_files(tmp_path, content, message):
    write_idx(tmp_path)
    (tmp_path / IMAGES_FILE).unlink()
    if content is not None:
        (tmp_path / IMAGES_FILE).write_bytes(content)
    with pytest.raises(dt.UsageError, match=message):
        load("mnist", tmp_path)


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A server on loopback that stands in for Fashion-MNIST's own."""
    folder = tmp_path / "mirror"
    write_idx(folder, ".gz", gzip.compress)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(FashionMNIST, "resources", [(f.name, md5(f)) for f in folder.iterdir()])
    handler = partial(SimpleHTTPRequestHandler, directory=folder)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


def test_a_data_set_is_fetched_once(mirror, monkeypatch):
    monkeypatch.setattr(FashionMNIST, "mirrors", [f"{mirror}gone/"])
    with pytest.raises(dt.UsageError, match=r"Could not download fashion-mnist.*--data"):
        load("fashion-mnist", None)
    for url in (mirror, f"{mirror}gone/"):
        monkeypatch.setattr(FashionMNIST, "mirrors", [url])
        assert everything(load("fashion-mnist", None).train)[1] == LABELS.tolist()


def test_cifar10(tmp_path, monkeypatch):
    folder = tmp_path / "cifar-10-batches-py"
    folder.mkdir()
    pixels = np.random.default_rng(0).integers(256, size=(2, 3, 32, 32), dtype=np.uint8)
    batch, meta = folder / "batch", folder / "meta"
    batch.write_bytes(pickle.dumps({"data": pixels.reshape(2, -1), "labels": [1, 0]}))
    meta.write_bytes(pickle.dumps({"names": ["cat", "dog"]}))
    with pytest.raises(dt.UsageError, match="missing or damaged"):
        load("cifar10", tmp_path)
    for files in ("train_list", "test_list"):
        monkeypatch.setattr(CIFAR10, files, [["batch", md5(batch)]])
    monkeypatch.setattr(CIFAR10, "meta", {"filename": "meta", "key": "names", "md5": md5(meta)})
    for data in (load(None, tmp_path), load("cifar10", folder)):
        np.testing.assert_array_equal(everything(data.train)[0], pixels)
        assert (everything(data.test)[1], data.classes) == ([1, 0], ["cat", "dog"])


def test_image_folder_holds_out_a_fifth_and_skips_litter(tmp_path):
    write_images(tmp_path, {"hell": 200, "dünkel": 10, ".ipynb_checkpoints": 0, "__MACOSX": 0})
    (tmp_path / "hell" / "._0.png").write_bytes(b"resource fork")
    (tmp_path / "hell" / "notes.txt").write_text("not an image")
    data = load(None, tmp_path, 4)
    images, labels = everything(data.test)
    assert (data.classes, len(data.train), labels) == (["dünkel", "hell"], 8, [0, 1])
    assert images.shape == (2, 3, 4, 4)
    assert images.mean((1, 2, 3)).tolist() == [10, 200]


def test_a_test_folder_without_some_class_keeps_the_training_labels(tmp_path):
    write_images(tmp_path / "Train", {"a": 0, "b": 1, "c": 2}, 2)
    write_images(tmp_path / "val", {"c": 2}, 2)
    assert everything(load(None, tmp_path).test)[1] == [2, 2]
    write_images(tmp_path / "val", {"d": 3}, 1)
    with pytest.raises(dt.UsageError, match="class 'd'"):
        load(None, tmp_path)


def test_16_bit_images_are_scaled(tmp_path):
    write_images(tmp_path, {"a": 0, "b": 1})
    Image.fromarray(np.full((4, 4), 100 << 8, np.uint16)).save(tmp_path / "a" / "4.PNG")
    assert everything(load(None, tmp_path).test)[0][0].mean() == 100


@pytest.mark.parametrize(
    ("name", "classes", "count", "message"),
    [
        (None, {}, 0, "Found no data set"),
        (None, {"a": 0}, 5, "one class folder only"),
        (None, {"a": 0, "b": 1}, 0, "Every class folder needs an image"),
        (None, {"a": 0, "b": 1}, 2, "too few images"),
        ("mnist", {}, 0, "Found no IDX files"),
        ("digits", {}, 0, "take no --data"),
    ],
)
def test_folders_without_the_data(tmp_path, name, classes, count, message):
    write_images(tmp_path, classes, count)
    with pytest.raises(dt.UsageError, match=message):
        load(name, tmp_path)


@pytest.mark.parametrize(("train", "test"), [("Training", "Testing"), ("seg_train", "seg_test")])
def test_other_names_for_the_parts(tmp_path, train, test):
    write_images(tmp_path / train, {"cat": 0, "dog": 1}, 3)
    write_images(tmp_path / test, {"cat": 0, "dog": 1}, 1)
    data = load(None, tmp_path)
    assert (data.classes, len(data.train), len(data.test)) == (["cat", "dog"], 6, 2)


def test_parts_are_never_taken_for_classes_nor_a_class_for_a_part(tmp_path):
    write_images(tmp_path / "vehicles", {"bus": 0, "train": 1})
    assert load(None, tmp_path / "vehicles").classes == ["bus", "train"]
    for part in ("lernen", "prüfen"):
        write_images(tmp_path / "pets" / part, {"cat": 0, "dog": 1})
    with pytest.raises(dt.UsageError, match="unclear which level holds the classes"):
        load(None, tmp_path / "pets")


@pytest.mark.parametrize(
    ("pixels", "name", "expected"),
    [
        (np.array([[[0, 0, 0, 0], [0, 0, 0, 255]]] * 2, np.uint8), "4.PNG", [255, 0]),
        (np.array([[[255, 255, 255, 0], [255] * 4]] * 2, np.uint8), "4.PNG", [0, 255]),
        (np.array([[0.2, 1]] * 2, np.float32), "4.tif", [51, 255]),
        (np.array([[20, 200]] * 2, np.float32), "4.tif", [20, 200]),
        (np.array([[20, 200]] * 2, np.uint8), "4.gif", [20, 200]),
    ],
)
def test_transparent_and_float_images_keep_their_picture(tmp_path, pixels, name, expected):
    write_images(tmp_path, {"a": 0, "b": 1})
    (tmp_path / "a/4.PNG").unlink()
    Image.fromarray(pixels).save(tmp_path / "a" / name)
    (tmp_path / "a/photo.raw").write_text("unknown")
    data = load(None, tmp_path, 2)
    assert everything(data.test)[0][0, 0, 0].tolist() == expected
    assert "Skipped 1 file(s)" in data.guesses[-1]


def test_unreadable_images_are_replaced_and_keep_the_fingerprint(tmp_path):
    write_images(tmp_path, {"a": 10, "b": 200})
    noise = np.random.default_rng(0).integers(256, size=(64, 64), dtype=np.uint8)
    Image.fromarray(noise).save(tmp_path / "b/3.PNG")
    intact = load(None, tmp_path).fingerprint()
    (tmp_path / "a/0.PNG").write_bytes(b"")
    (tmp_path / "b/3.PNG").write_bytes((tmp_path / "b/3.PNG").read_bytes()[:2000])
    with pytest.warns(UserWarning, match=r"Cannot read the image .*b/3\.PNG"):
        data = load(None, tmp_path)
    images, labels = everything(data.train)
    assert images.mean((1, 2, 3)).tolist() == [10] * 4 + [200] * 4
    assert (labels, data.fingerprint()) == ([0] * 4 + [1] * 4, intact)
    assert "a/0.PNG" in data.guesses[-1]
    for path in tmp_path.glob("*/[12].PNG"):
        path.write_bytes(b"")
    (tmp_path / "b/0.PNG").write_bytes(b"")
    with pytest.raises(dt.UsageError, match="6 of 8 images are unreadable"):
        load(None, tmp_path)
