"""The pickles of a program's checkpoint hold absolute paths, and a sample must work anywhere."""

import io
import pickletools


def move_paths(folder):
    """Point the paths in the pickles of format 1 to the copy in `folder`, and change no more."""
    for file in folder.rglob("*.pickle"):
        file.write_bytes(_moved(file.read_bytes(), folder))


def _moved(data, folder):
    stream, parts = io.BytesIO(data), []
    # A state holds a Path, in parts. An absolute part overrides those before it.
    is_path = lambda text: text.startswith("/") or b"n_bytes" not in data
    while stream.tell() < len(data):
        for opcode, value, start in pickletools.genops(stream):
            part = data[start : stream.tell()]
            if isinstance(value, bytes) and b"RestartFile" in value:  # A state.
                part = _sized(b"B", _moved(value, folder))
            elif isinstance(value, str) and "files" in value.split("/") and is_path(value):
                part = _sized(b"X", f"{folder}/files{value.partition('files')[2]}".encode())
            if opcode.name != "FRAME":  # Frames hold lengths, and are optional.
                parts.append(part)
    return b"".join(parts)


def _sized(opcode, content):
    return opcode + len(content).to_bytes(4, "little") + content
