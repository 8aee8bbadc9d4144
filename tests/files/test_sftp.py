"""A store on an SFTP server, which has real folders and one connection for all threads."""

import os
import socket
import threading

import pytest
from helpers import same_bits

import blocktensor as bt

pytestmark = pytest.mark.slow

paramiko = pytest.importorskip("paramiko")


class Anyone(paramiko.ServerInterface):
    def check_auth_password(self, username, password):
        return paramiko.AUTH_SUCCESSFUL

    def check_channel_request(self, kind, channel):
        return paramiko.OPEN_SUCCEEDED


class Folder(paramiko.SFTPServerInterface):
    def __init__(self, server, root):
        self.root = root

    def _do(self, function, *paths):
        try:
            result = function(*(f"{self.root}/{path}" for path in paths))
        except OSError as error:
            return paramiko.SFTPServer.convert_errno(error.errno)
        return paramiko.SFTP_OK if result is None else result

    def open(self, path, flags, attributes):
        def handle(path):
            opened = paramiko.SFTPHandle(flags)
            mode = "r+b" if flags & os.O_RDWR else "wb" if flags & os.O_WRONLY else "rb"
            opened.readfile = opened.writefile = os.fdopen(os.open(path, flags, 0o644), mode)
            return opened

        return self._do(handle, path)

    def stat(self, path):
        return self._do(lambda path: paramiko.SFTPAttributes.from_stat(os.stat(path)), path)

    def list_folder(self, path):
        describe = paramiko.SFTPAttributes.from_stat
        return self._do(lambda path: [describe(entry.stat(), entry.name) for entry in os.scandir(path)], path)

    def mkdir(self, path, attributes):
        return self._do(os.mkdir, path)

    def rmdir(self, path):
        return self._do(os.rmdir, path)

    def remove(self, path):
        return self._do(os.remove, path)

    def posix_rename(self, old, new):
        return self._do(os.replace, old, new)


@pytest.fixture
def address(tmp_path):
    key, transports = paramiko.ECDSAKey.generate(), []

    def serve():
        connection, _ = listener.accept()
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        transports.append(transport := paramiko.Transport(connection))
        transport.add_server_key(key)
        transport.set_subsystem_handler("sftp", paramiko.SFTPServer, Folder, tmp_path)
        transport.start_server(server=Anyone())

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield f"127.0.0.1:{listener.getsockname()[1]}"
    for transport in transports:
        transport.close()


def test_a_tensor_is_saved_and_replaced(address, tmp_path):
    url, A = f"sftp://me:dummy@{address}/new/A [1].zarr", bt.random(2, 5, 3, seed=0)
    options = {"storage_options": {"allow_agent": False, "look_for_keys": False}}
    A.save(url, **options)
    with pytest.raises(FileExistsError, match=f"sftp://{address}/new"):
        A.save(url, **options)
    with pytest.raises(ValueError, match="'#' cannot be part"):
        A.save(f"{url}#2", **options)
    (2 * bt.load(url, lazy=True, **options)).save(url, overwrite=True, scheduler="threads", workers=3, **options)
    assert same_bits(bt.load(tmp_path / "new/A [1].zarr"), 2 * A)
    assert len(list((tmp_path / "new/A [1].zarr").iterdir())) == 3
