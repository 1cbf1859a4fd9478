# /// script
# requires-python = ">=3.11"
# dependencies = ["coincurve>=21", "cryptography>=49", "pyasn1-modules>=0.4", "pycryptodome>=3.20", "rlp>=4"]
# ///
"""Verifies a Skep receipt offline. The step numbers are those of "Receipts" in docs/formats.md."""

import argparse
import base64
import hashlib
import json
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from functools import cache, reduce
from itertools import accumulate
from pathlib import Path
from types import SimpleNamespace as Record
from typing import Any, NoReturn

import coincurve
import rlp
from Crypto.Hash import keccak as keccak_hash
from cryptography import x509
from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, mldsa, padding, rsa, utils
from cryptography.hazmat.primitives.ciphers import Cipher, aead, algorithms, modes
from cryptography.hazmat.primitives.hashes import SHA256, SHA384, SHA512
from cryptography.x509 import verification
from pyasn1.codec.ber import decoder as ber
from pyasn1.codec.der import encoder as der
from pyasn1_modules import rfc3161, rfc4055, rfc5652
from rlp.sedes import Binary, CountableList, List, big_endian_int, binary, boolean, text

CHUNK = 4096
SKEW_MS = 5 * 60 * 1000
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
SECP256K1_ORDER = 0xFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFEBAAEDCE6AF48A03BBFD25E8CD0364141


class Refused(Exception):
    """The receipt does not prove what it claims, or cannot be checked."""


def require(condition: object, reason: str) -> None:
    if not condition:
        raise Refused(reason)


@contextmanager
def checking(subject: str) -> Iterator[None]:
    """Names the subject of any failure. Libraries raise errors of many types on malformed input."""
    try:
        yield
    except (Refused, OSError) as error:
        raise Refused(f"{subject}: {error}") from error
    except InvalidSignature as error:
        raise Refused(f"{subject}: a signature is wrong") from error
    except Exception as error:
        raise Refused(f"{subject}: malformed ({str(error)[:120] or type(error).__name__})") from error


# Encodings


def whole(value: Any) -> int:
    require(type(value) is int and 0 <= value < 2**64, "must be a whole number")
    return int(value)


def flag(value: Any) -> bool:
    require(isinstance(value, bool), "must be true or false")
    return bool(value)


def matching(pattern: str, what: str, value: Any) -> str:
    require(isinstance(value, str) and re.fullmatch(pattern, value, re.DOTALL), f"must be {what}")
    return str(value)


def string(value: Any) -> str:
    return matching(".*", "a string", value)


def decimal(value: Any) -> int:
    return whole(int(matching("0|[1-9][0-9]*", "a decimal string", value)))


def hex_of(size: int) -> Callable[[Any], bytes]:
    pattern = f"(0x)?[0-9a-fA-F]{{{2 * size}}}"
    return lambda value: bytes.fromhex(matching(pattern, f"{size} bytes in hex", value).removeprefix("0x"))


def b64(value: Any) -> bytes:
    return base64.b64decode(string(value), validate=True)


HASH, SIGNATURE = hex_of(32), hex_of(65)
EXCERPT = {
    "header": b64, "signature": SIGNATURE, "eventCount": whole,
    "leaves": [{"index": whole, "hash": HASH}], "hashes": [HASH],
}
VERSION_1 = {
    "skepReceipt": whole, "nodes": [b64], "event": b64, "entry": EXCERPT, "path": [HASH],
    "head": {
        "genesisHeader": b64, "checkpoint": string, "header": b64, "path": [HASH],
        "witnesses": [{"signer": hex_of(20), "checkpointKey": HASH, "admission": SIGNATURE}],
    },
    "within?": {"path": string, "nodes": [b64], "size": whole, "treeHash": HASH},
    "range?": {"start": whole, "end": whole, "hashes": [HASH]},
}
ADDED_IN_2 = {
    "cited?": {"header": b64, "path": [HASH]},
    "outside?": {
        "anchor": b64, "anchorEntry": EXCERPT, "path": [HASH],
        "checkpoints": [{"note": string, "path": [HASH], "consistency": [HASH], "timestampToken?": b64}],
    },
    "since?": {"size": whole, "root": HASH, "consistency": [HASH]},
    "folder?": {"start": hex_of(64), "hashes": [HASH]},
    "treeHash?": HASH,
    "custody?": {
        "reference": HASH, "time": whole, "copies": whole, "replicas": whole,
        "readable": flag, "batchExpired": flag, "signature": SIGNATURE,
    },
    "encrypted?": [{"span": decimal, "payload": b64}],
    "lock?": {"event": b64, "entry": EXCERPT, "path": [HASH]},
    "parts?": b64,
}


def optional(item: Any) -> CountableList:
    return CountableList(item, max_length=1)


UINT, BYTES_16, BYTES_32 = big_endian_int, Binary.fixed_length(16), Binary.fixed_length(32)
HEADER = {
    "version": UINT, "genesis": BYTES_32, "log": text, "index": UINT, "previous": BYTES_32, "time": UINT,
    "ledgerIndex": UINT, "eventsRoot": BYTES_32, "signer": Binary.fixed_length(20),
    "stateRoot": optional(BYTES_32),
}
MESSAGE = {
    "streamId": text, "partition": UINT, "timestamp": UINT, "sequenceNumber": UINT, "publisherId": binary,
    "msgChainId": text, "prevMsgRef": optional(List([UINT, UINT])),
    "contentType": boolean, "content": binary, "keyType": UINT, "scheme": UINT, "signature": binary,
}
ENCRYPTED_MESSAGE = {
    **MESSAGE, "groupKeyId": text, "keyEpoch": optional(UINT), "newGroupKey": optional(List([text, binary])),
}
ERASED_MESSAGE_BYTES = 82
PART = {
    "uploadId": BYTES_16, "reference": BYTES_32, "size": UINT, "redundancyLevel": UINT,
    "wrappedKey": optional(Binary(40, 40)),
}
PART_LIST = {"count": UINT, "size": UINT, "digest": BYTES_32}
PART_FILE = {"reference": BYTES_32, "size": UINT, "redundancyLevel": UINT}
CONTENT = {"file": optional(List(PART.values())), "partList": optional(List(PART_LIST.values()))}
PAIRS = CountableList(List([text, text]))
ERASED_VERSION = {"versionId": BYTES_16, "isNull": boolean, "storedAt": UINT, **CONTENT}
OBJECT = {"vaultId": UINT, "vault": text, "key": text}
LOCK = {"retention": optional(List([UINT, UINT])), "legalHold": boolean}
MODES = ("governance", "compliance")

LOG_ANCHORED, UPLOAD_COMPLETED, PIN_ERASED, FILE_ERASED, MESSAGE_ACCEPTED = 20, 43, 54, 55, 100
ENCRYPTED_MESSAGE_ACCEPTED, MESSAGES_ERASED = 101, 103
VERSION_STORED, LOCK_CHANGED, VERSIONS_ERASED = 113, 116, 117
EVENTS = {
    LOG_ANCHORED: {"log": text, "size": UINT, "root": BYTES_32},
    UPLOAD_COMPLETED: {"batchId": BYTES_32, "uploadId": BYTES_16, "reference": BYTES_32, "size": UINT},
    PIN_ERASED: {"uploadId": BYTES_16, "reference": BYTES_32, "reason": text},
    FILE_ERASED: {"batchId": BYTES_32, "reference": BYTES_32, "size": UINT, "reason": text},
    MESSAGE_ACCEPTED: {"position": UINT, "gap": boolean, "message": List(MESSAGE.values())},
    ENCRYPTED_MESSAGE_ACCEPTED: {"position": UINT, "gap": boolean, "message": List(ENCRYPTED_MESSAGE.values())},
    MESSAGES_ERASED: {
        "streamId": text, "partition": UINT, "first": UINT, "byAge": boolean, "reason": text, "size": UINT,
        "messages": binary,
    },
    VERSION_STORED: {
        **OBJECT, "versionId": BYTES_16, "isNull": boolean, **CONTENT, "partNumbers": binary,
        "attributes": List([text, text, optional(List([text, text])), PAIRS, PAIRS]), "tags": PAIRS,
        **LOCK, "conditions": List([optional(text), optional(text)]),
    },
    LOCK_CHANGED: {**OBJECT, "versionId": BYTES_16, **LOCK, "bypassGovernance": boolean},
    VERSIONS_ERASED: {
        **OBJECT, "versions": CountableList(List(ERASED_VERSION.values())),
        "reason": text, "bypassGovernance": boolean,
    },
}
# The events that a receipt can be for, each with the kind of log that it must stand in.
LOG_OF = {
    UPLOAD_COMPLETED: "stamps", PIN_ERASED: "stamps", FILE_ERASED: "stamps",
    MESSAGE_ACCEPTED: "messages", ENCRYPTED_MESSAGE_ACCEPTED: "messages", MESSAGES_ERASED: "messages",
    VERSION_STORED: "vaults", VERSIONS_ERASED: "vaults",
}
FILE_FIELDS = ("within", "range", "folder", "treeHash", "custody", "encrypted")


def parse(shape: Any, value: Any) -> Any:
    """Reads JSON by a shape: a dict of fields, a list of one shape, or a function."""
    if callable(shape):
        return shape(value)
    if isinstance(shape, list):
        require(isinstance(value, list), "must be a list")
        return [parse(shape[0], item) for item in value]
    require(isinstance(value, dict), "must be an object")
    unknown, fields = dict(value), {}
    for key, inner in shape.items():
        name = key.removesuffix("?")
        item = unknown.pop(name, None)
        with checking(name):
            fields[name] = None if item is None and key.endswith("?") else parse(inner, item)
    require(not unknown, f"unknown fields {list(unknown)}")
    return Record(**fields)


def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    require(len(dict(pairs)) == len(pairs), "a field is repeated")
    return dict(pairs)


def parse_receipt(data: bytes) -> Record:
    require(len(data) <= 1024 * 1024, "larger than 1 MiB")
    fields = json.loads(data, object_pairs_hook=without_repeats)
    require(isinstance(fields, dict) and "skepReceipt" in fields, "not a Skep receipt")
    require(len(data) <= 512 * 1024 or fields.get("parts"), "larger than 512 KiB, and it lists no parts")
    require(fields["skepReceipt"] in (1, 2), "this verifier knows only versions 1 and 2")
    has_newer = any(fields.get(key.removesuffix("?")) is not None for key in ADDED_IN_2)
    require(fields["skepReceipt"] == 2 or not has_newer, "version 1 has no fields of version 2")
    return parse(VERSION_1 | ADDED_IN_2, fields)


def forbid(receipt: Record, *names: str) -> None:
    for name in names:
        require(getattr(receipt, name) is None, f"its receipt cannot have {name}")


def named(fields: dict[str, Any], values: Any) -> Record:
    return Record(**dict(zip(fields, values)))


def decode(fields: dict[str, Any], data: bytes) -> Record:
    return named(fields, rlp.decode(data, List(fields.values())))


def decode_header(data: bytes) -> Record:
    header = decode(HEADER, data)
    require(header.version == 1, "this verifier knows only headers of version 1")
    return Record(**vars(header), hash=leaf_hash(data))


def decode_event(data: bytes, *tags: int) -> Record:
    tag = UINT.deserialize(rlp.decode(data)[0])
    require(tag in tags, f"an event with the tag {tag} does not belong here")
    return decode({"tag": UINT} | EVENTS[tag], data)


def iso(milliseconds: int) -> str:
    moment = EPOCH + timedelta(milliseconds=milliseconds)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


# Hashes, signatures and RFC 6962 trees


def sha256(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def keccak(data: bytes) -> bytes:
    return keccak_hash.new(data=data, digest_bits=256).digest()


def recover(digest: bytes, signature: bytes) -> bytes:
    require(len(signature) == 65 and signature[64] in (27, 28), "a signature is malformed")
    require(int.from_bytes(signature[32:64]) <= SECP256K1_ORDER // 2, "a signature has a high s")
    compact = signature[:64] + bytes([signature[64] - 27])
    key = coincurve.PublicKey.from_signature_and_message(compact, digest, hasher=None)
    return keccak(key.format(compressed=False)[1:])[-20:]


def leaf_hash(leaf: bytes) -> bytes:
    return sha256(b"\0" + leaf)


def node_hash(left: bytes, right: bytes) -> bytes:
    return sha256(b"\1" + left + right)


def left_size(size: int) -> int:
    return 1 << (size - 1).bit_length() - 1


def take(hashes: list[bytes], at: int) -> bytes:
    require(hashes, "the proof is too short")
    return hashes.pop(at)


def tree_root(leaf: bytes, index: int, size: int, hashes: list[bytes], left_end: int) -> bytes:
    """Uses up `hashes` from the top. Left siblings come from `left_end`, and right ones from the back."""
    if size == 1:
        require(not hashes, "the proof is too long")
        return leaf
    half = left_size(size)
    if index < half:
        right = take(hashes, -1)
        return node_hash(tree_root(leaf, index, half, hashes, left_end), right)
    left = take(hashes, left_end)
    return node_hash(left, tree_root(leaf, index - half, size - half, hashes, left_end))


def check_inclusion(header: Record, path: list[bytes], tree: Record) -> None:
    require(header.index < tree.size, f"entry {header.index} is not in a log of {tree.size}")
    root = tree_root(header.hash, header.index, tree.size, list(path), left_end=-1)
    require(root == tree.root, f"the path does not prove entry {header.index} of {header.log}")


def check_consistency(old: Record, new: Record, proof: list[bytes]) -> None:
    hashes = list(proof)

    def roots(old_size: int, size: int, leftmost: bool) -> tuple[bytes, bytes]:
        if old_size == size:
            shared = old.root if leftmost else take(hashes, -1)
            return shared, shared
        half, sibling = left_size(size), take(hashes, -1)
        if old_size <= half:
            before, after = roots(old_size, half, leftmost)
            return before, node_hash(after, sibling)
        before, after = roots(old_size - half, size - half, False)
        return node_hash(sibling, before), node_hash(sibling, after)

    extends = 0 < old.size <= new.size and roots(old.size, new.size, True) == (old.root, new.root)
    require(extends and not hashes, f"the checkpoint is not proved to extend the one of size {old.size}")


def check_excerpt(excerpt: Record, event: bytes, genesis: bytes) -> Record:
    header = decode_header(excerpt.header)
    require(header.genesis == genesis, "the entry is of another genesis")
    require(recover(header.hash, excerpt.signature) == header.signer, "the entry's signature is wrong")
    require([leaf.hash for leaf in excerpt.leaves] == [leaf_hash(event)], "the entry shows another event")
    leaf = excerpt.leaves[0]
    require(leaf.index < excerpt.eventCount <= 1024, "the event's index or the count is out of range")
    root = tree_root(leaf.hash, leaf.index, excerpt.eventCount, list(excerpt.hashes), left_end=0)
    require(root == header.eventsRoot, "the event is not under the entry's eventsRoot")
    return header


# State


class State:
    def __init__(self, root: bytes, nodes: list[bytes]) -> None:
        self.root = root
        self.nodes = {keccak(node): node for node in [*nodes, rlp.encode(b"")]}

    def lookup(self, root: bytes, key: bytes) -> bytes:
        """Empty if the key is proved to be absent. A missing node proves nothing."""
        nibbles = keccak(key).hex()
        node: Any = root
        while node:
            if isinstance(node, bytes):
                require(node in self.nodes, "a node of the state is missing")
                node = rlp.decode(self.nodes[node])
            elif len(node) == 17:
                node, nibbles = node[int(nibbles[0], 16)], nibbles[1:]
            else:
                is_leaf, is_odd = node[0][0] & 0x20, node[0][0] & 0x10
                prefix = node[0].hex()[1 if is_odd else 2 :]
                if is_leaf or not nibbles.startswith(prefix):
                    return node[1] if nibbles == prefix else b""
                node, nibbles = node[1], nibbles.removeprefix(prefix)
        return b""

    def read(self, contract: str, slot: int, key: bytes | None = None) -> int:
        account = self.lookup(self.root, keccak(f"skep.{contract}".encode())[-20:])
        place = slot.to_bytes(32) if key is None else keccak(key.rjust(32, b"\0") + slot.to_bytes(32))
        value = account and self.lookup(rlp.decode(account)[2], place)
        return rlp.decode(value, UINT) if value else 0

    def anchor(self, log: str) -> Record:
        key = keccak(log.encode())
        return Record(size=self.read("logs", 0, key), root=self.read("logs", 1, key).to_bytes(32))

    def is_storing(self, account: bytes) -> bool:
        return self.read("members", 2, account) >> 96 == 1

    def was_member(self, account: bytes, index: int) -> bool:
        ended, joined = divmod(self.read("members", 2, account) % 2**96, 2**48)
        return 0 < joined <= index and (ended == 0 or ended > index)


# Checkpoints


def parse_checkpoint(note: str, genesis: bytes) -> Record:
    form = r"(([^\n]+)\n(0|[1-9][0-9]*)\n(\S{44})\n)\n((?:— [^\s+\x00-\x1f]+ \S+\n){0,100})"
    match = re.fullmatch(form, note) if len(note.encode()) <= 128 * 1024 else None
    if not match:
        raise Refused("not a checkpoint")
    body, origin, size, root, lines = match.groups()
    require(origin == f"skep/{genesis.hex()}/ledger", "the checkpoint is of another genesis")
    signatures = [(name, b64(data)) for name, data in re.findall(r"— (\S+) (\S+)\n", lines)]
    return Record(text=body.encode(), size=decimal(size), root=b64(root), signatures=signatures)


def note_key(name: str, kind: int, public: bytes) -> Record:
    key_id = sha256(f"{name}\n".encode() + bytes([kind]) + public)[:4]
    return Record(name=name, id=key_id, public=ed25519.Ed25519PublicKey.from_public_bytes(public))


def signature_by(key: Record, note: Record) -> bytes | None:
    return next((data[4:] for name, data in note.signatures if (name, data[:4]) == (key.name, key.id)), None)


def has_signed(key: Record, note: Record) -> bool:
    if (signature := signature_by(key, note)) is not None:
        key.public.verify(signature, note.text)
    return signature is not None


def cosigned_at(key: Record, note: Record) -> int | None:
    if (signature := signature_by(key, note)) is None:
        return None
    seconds = int.from_bytes(signature[:8])
    key.public.verify(signature[8:], f"cosignature/v1\ntime {seconds}\n".encode() + note.text)
    return seconds * 1000


def check_head(receipt: Record, genesis: bytes) -> Record:
    """Steps 1 to 3."""
    head = receipt.head
    require(leaf_hash(head.genesisHeader) == genesis, "the receipt is of another genesis")
    first, last = decode_header(head.genesisHeader), decode_header(head.header)
    checkpoint = parse_checkpoint(head.checkpoint, genesis)
    is_last = last.log == "ledger" and last.index == checkpoint.size - 1 and last.stateRoot
    require(is_last, "the header is not the ledger's last")
    check_inclusion(last, head.path, checkpoint)
    state = State(last.stateRoot[0], receipt.nodes)
    for witness in head.witnesses:
        name = f"skep/0x{witness.signer.hex()}"
        admitted = sha256(b"skep witness 1\n" + genesis + witness.signer + witness.checkpointKey)
        require(recover(admitted, witness.admission) == first.signer, f"{name} was not admitted")
        require(state.is_storing(witness.signer), f"{name} is no storing member")
        require(has_signed(note_key(name, 1, witness.checkpointKey), checkpoint), f"{name} has not signed")
    signers, needed = len({w.signer for w in head.witnesses}), min(state.read("members", 3) // 2 + 1, 3)
    require(signers == len(head.witnesses), "a witness is repeated")
    require(signers >= needed, f"it takes {needed} members' signatures, and there are {signers}")
    return Record(genesis=genesis, founded=first.time, checkpoint=checkpoint, state=state)


def check_entry(receipt: Record, ledger: Record) -> Record:
    """Steps 4 and 5."""
    entry = check_excerpt(receipt.entry, receipt.event, ledger.genesis)
    check_inclusion(entry, receipt.path, ledger.state.anchor(entry.log))
    require(entry.time >= ledger.founded - SKEW_MS, "it is dated before genesis")
    require(entry.ledgerIndex < ledger.checkpoint.size, "it cites a ledger entry after the checkpoint")
    if receipt.cited:
        cited = decode_header(receipt.cited.header)
        require(cited.index == entry.ledgerIndex, "it cites another ledger entry")
        check_inclusion(cited, receipt.cited.path, ledger.checkpoint)
        require(entry.time >= cited.time - SKEW_MS, "it is dated before the ledger entry that it cites")
        require(ledger.state.was_member(entry.signer, cited.index), "its signer was no member")
    return entry


def check_since(since: Record | None, kept_file: Path | None, ledger: Record) -> None:
    """Step 6."""
    if since:
        check_consistency(since, ledger.checkpoint, since.consistency)
    if kept_file:
        kept = parse_checkpoint(kept_file.read_text("utf-8"), ledger.genesis)
        proved = [(tree.size, tree.root) for tree in (since, ledger.checkpoint) if tree]
        require((kept.size, kept.root) in proved, "the receipt is not proved to extend the kept checkpoint")


# Messages


def signed_payload(message: Record, shape: dict[str, Any], genesis: bytes) -> bytes:
    if message.scheme == 0:
        fields = [kind.serialize(getattr(message, name)) for name, kind in shape.items() if name != "signature"]
        return rlp.encode([genesis, *fields])
    require(message.scheme == 1, f"cannot check the scheme {message.scheme}")
    parts = [message.streamId, message.partition, message.timestamp, message.sequenceNumber]
    parts += [f"0x{message.publisherId.hex()}", message.msgChainId, *sum(message.prevMsgRef, ())]
    next_key = b"".join(name.encode() + data for name, data in getattr(message, "newGroupKey", ()))
    return "".join(map(str, parts)).encode() + message.content + next_key


def plaintext_of(message: Record, genesis: bytes, key: bytes) -> bytes:
    if message.scheme == 1:
        cipher = Cipher(algorithms.AES(key), modes.CTR(message.content[:16]))
        return cipher.decryptor().update(message.content[16:])
    require(sha256(b"skep group key 1\n" + key).hex() == message.groupKeyId, "the group key is another")
    bound = ("streamId", "partition", "timestamp", "sequenceNumber", "publisherId", "msgChainId", "contentType")
    associated = rlp.encode([genesis, *(MESSAGE[name].serialize(getattr(message, name)) for name in bound)])
    try:
        return aead.AESGCM(key).decrypt(message.content[:12], message.content[12:], associated)
    except InvalidTag:
        raise Refused("the group key does not decrypt the message") from None


def check_publisher(key_type: int, publisher: bytes, signature: bytes, payload: bytes) -> None:
    if key_type == 0:
        digest = keccak(b"\x19Ethereum Signed Message:\n%d" % len(payload) + payload)
        require(recover(digest, signature) == publisher, "the publisher's signature is wrong")
    elif key_type == 1:
        require(len(signature) == 64, "a signature is malformed")
        encoded = utils.encode_dss_signature(int.from_bytes(signature[:32]), int.from_bytes(signature[32:]))
        key = ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), publisher)
        key.verify(encoded, payload, ec.ECDSA(SHA256()))
    else:
        require(key_type == 2, f"cannot check the key type {key_type}")
        mldsa.MLDSA87PublicKey.from_public_bytes(publisher).verify(signature, payload)


def check_message(
    receipt: Record, event: Record, genesis: bytes, content: bytes | None, group_key: bytes | None
) -> dict[str, Any]:
    """Step 7."""
    forbid(receipt, *FILE_FIELDS)
    is_encrypted = event.tag == ENCRYPTED_MESSAGE_ACCEPTED
    shape = ENCRYPTED_MESSAGE if is_encrypted else MESSAGE
    message = named(shape, event.message)
    payload = signed_payload(message, shape, genesis)
    check_publisher(message.keyType, message.publisherId, message.signature, payload)
    result = {
        "kind": "message", "streamId": message.streamId, "partition": message.partition,
        "position": event.position, "publisherId": f"0x{message.publisherId.hex()}",
    }
    said = message.content
    if is_encrypted:
        require(content is None or group_key, "the message is encrypted, so --content needs --group-key")
        said = plaintext_of(message, genesis, group_key) if group_key else None
        shown = None if said is None else base64.b64encode(said).decode()
        is_signed = message.scheme == 0
        result["encryption"] = {"groupKeyId": message.groupKeyId, "plaintext": shown, "isKeySigned": is_signed}
    require(content in (None, said), "the content is not the message's")
    return result


def check_erased_messages(receipt: Record, event: Record) -> dict[str, Any]:
    forbid(receipt, *FILE_FIELDS)
    end = event.first + len(event.messages) // ERASED_MESSAGE_BYTES
    part = {"streamId": event.streamId, "partition": event.partition}
    messages = {**part, "from": event.first, "to": end, "byAge": event.byAge}
    erasure = {"kind": "erasure", "vault": None, "key": None, "reason": event.reason, "erased": []}
    return {**erasure, "messages": messages}


# Erasure coding

# For each level: the children of a full parent, plain and encrypted.
BRANCHES, ENCRYPTED_BRANCHES = (128, 119, 107, 97, 39), (64, 59, 53, 48, 20)
# For each level: from so many children on, a parent of a plain file has so many parities.
PARITY_STEPS = (
    {1: 0},
    {1: 2, 2: 3, 6: 4, 15: 5, 29: 6, 47: 7, 69: 8, 95: 9},
    {
        1: 4, 2: 5, 4: 6, 7: 7, 11: 8, 16: 9, 21: 10, 27: 11, 33: 12, 40: 13, 47: 14, 54: 15, 62: 16,
        70: 17, 78: 18, 87: 19, 96: 20, 105: 21,
    },
    {
        1: 5, 2: 6, 3: 7, 4: 8, 6: 9, 9: 10, 11: 11, 14: 12, 17: 13, 20: 14, 23: 15, 27: 16, 30: 17, 34: 18,
        38: 19, 42: 20, 46: 21, 51: 22, 55: 23, 60: 24, 64: 25, 69: 26, 74: 27, 78: 28, 83: 29, 88: 30,
        93: 31,
    },
    {
        1: 19, 2: 23, 3: 26, 4: 29, 5: 31, 6: 34, 7: 36, 8: 38, 9: 40, 10: 43, 11: 45, 12: 47, 13: 48,
        14: 50, 15: 52, 16: 54, 17: 56, 18: 58, 19: 59, 20: 61, 21: 63, 22: 65, 23: 66, 24: 68, 25: 70,
        26: 71, 27: 73, 28: 75, 29: 76, 30: 78, 31: 80, 32: 81, 33: 83, 34: 84, 35: 86, 36: 87, 37: 89,
    },
)


def parity_count(children: int, level: int) -> int:
    return max(count for least, count in PARITY_STEPS[level].items() if least <= children)


def multiply(one: int, other: int) -> int:
    """In GF(2^8), with the polynomial 0x11D."""
    product = 0
    while other:
        product ^= one if other & 1 else 0
        one, other = (one << 1) ^ (0x11D if one & 0x80 else 0), other >> 1
    return product


@cache
def multiples(factor: int) -> bytes:
    return bytes(multiply(factor, value) for value in range(256))


@cache
def parity_weights(children: int, point: int) -> list[int]:
    """What each child counts for at `point`, on the polynomial that has child i at i."""

    def product(child: int, at: int) -> int:
        return reduce(multiply, (at ^ other for other in range(children) if other != child), 1)

    return [multiples(product(child, child)).index(product(child, point)) for child in range(children)]


def parities_of(shards: list[bytes], level: int) -> Iterator[bytes]:
    for point in range(len(shards), len(shards) + parity_count(len(shards), level)):
        total = 0
        for shard, weight in zip(shards, parity_weights(len(shards), point)):
            total ^= int.from_bytes(shard.translate(multiples(weight)))
        yield total.to_bytes(8 + CHUNK)


def span_of(size: int, level: int) -> int:
    return size | (0x80 + level) << 56 if level and size > CHUNK else size


def levels_for(size: int) -> range:
    return range(len(BRANCHES) if size > CHUNK else 1)


# Files


def tree_hash(payload: bytes) -> bytes:
    level = payload.ljust(CHUNK, b"\0")
    while len(level) > 32:
        level = b"".join(keccak(level[at : at + 64]) for at in range(0, len(level), 64))
    return level


def address(span: int, tree: bytes) -> bytes:
    return keccak(span.to_bytes(8, "little") + tree)


def part_size(size: int, branches: int) -> int:
    part = CHUNK
    while part * branches < size:
        part *= branches
    return part


def shard_address(shard: bytes) -> bytes:
    return keccak(shard[:8] + tree_hash(shard[8:]))


def root_shard(data: bytes, level: int) -> bytes:
    """The span and the padded payload of the chunk over these bytes."""
    payload = data
    if len(data) > CHUNK:
        part = part_size(len(data), BRANCHES[level])
        shards = [root_shard(data[at : at + part], level) for at in range(0, len(data), part)]
        payload = b"".join(map(shard_address, [*shards, *parities_of(shards, level)]))
    return span_of(len(data), level).to_bytes(8, "little") + payload.ljust(CHUNK, b"\0")


def file_reference(data: bytes, level: int) -> bytes:
    return shard_address(root_shard(data, level))


def references_of(data: bytes) -> Iterator[bytes]:
    return (file_reference(data, level) for level in levels_for(len(data)))


def with_levels(file: Record, tree: bytes | None) -> Record:
    """Adds the levels that the file may have. The hash of its root's payload leaves only one."""
    levels = list(levels_for(file.size))
    if tree:
        levels = [level for level in levels if address(span_of(file.size, level), tree) == file.reference]
        require(levels, "the root is not the file's")
    elif hasattr(file, "redundancyLevel"):
        require(file.redundancyLevel < len(BRANCHES), "there is no such redundancy level")
        levels = [file.redundancyLevel]
    return Record(reference=file.reference, size=file.size, levels=levels)


def check_range(file: Record, start: int, data: bytes, proof: list[bytes]) -> None:
    for level in file.levels[:-1]:
        with suppress(Refused):
            return check_range_at(level, file, start, data, proof)
    check_range_at(file.levels[-1], file, start, data, proof)


def check_range_at(level: int, file: Record, start: int, data: bytes, proof: list[bytes]) -> None:
    end, hashes = start + len(data), list(proof)

    def chunk(low: int, high: int) -> bytes:
        if start <= low and high <= end:
            return file_reference(data[low - start : high - start], level)
        unit = 32 if high - low <= CHUNK else part_size(high - low, BRANCHES[level])
        return address(span_of(high - low, level), segments(low, 128, unit, high))

    def segments(low: int, count: int, unit: int, limit: int) -> bytes:
        high = min(low + count * unit, limit)
        first, last = max(low, start), min(high, end)
        if first >= last:
            return take(hashes, 0)
        if count > 1:
            half = count // 2
            return keccak(segments(low, half, unit, limit) + segments(low + half * unit, half, unit, limit))
        if unit > 32:
            return chunk(low, high)
        around = bytes(32) if (first, last) == (low, high) else take(hashes, 0)
        require(not any(around[first - low : last - low]), "the proof has bytes where the range belongs")
        return around[: first - low] + data[first - start : last - start] + around[last - low :]

    proved = end <= file.size and chunk(0, file.size) == file.reference
    require(proved and not hashes, f"these are not the file's bytes {start} to {end - 1}")


def xor(data: bytes, pad: bytes) -> bytes:
    return bytes(byte ^ pad[at % len(pad)] for at, byte in enumerate(data))


def open_manifest(node: bytes) -> bytes:
    """What follows a node's key and version."""
    plain = xor(node[32:], node[:32])
    require(plain[:31] == keccak(b"mantaray:0.2")[:31], "not a manifest")
    return plain[31:]


def forks(body: bytes) -> Iterator[tuple[bytes, bytes]]:
    at = 1 + body[0] + 32
    for _ in range(int.from_bytes(body[at - 32 : at]).bit_count()):
        require(at + 64 <= len(body) and 1 <= body[at + 1] <= 30, "a manifest's fork is malformed")
        yield body[at + 2 : at + 2 + body[at + 1]], body[at + 32 : at + 64]
        has_metadata, at = body[at] & 16, at + 64
        if has_metadata:
            at += 2 + int.from_bytes(body[at : at + 2])


def find_in_folder(reference: bytes, within: Record) -> Record:
    nodes = {name: node for node in within.nodes for name in references_of(node)}
    rest = within.path.encode()
    while True:
        require(reference in nodes, "a node of the manifest is missing")
        body = open_manifest(nodes[reference])
        require(body[0] in (0, 32), "cannot check a manifest of encrypted references")
        if not rest:
            break
        prefix, reference = next((fork for fork in forks(body) if rest.startswith(fork[0])), (b"", b""))
        require(prefix, "the folder has no such path")
        rest = rest.removeprefix(prefix)
    entry = body[1 : 1 + body[0]]
    return with_levels(Record(reference=entry, size=within.size), within.treeHash)


def crypt(key: bytes, span: int, payload: bytes) -> tuple[int, bytes]:
    """Encrypts or decrypts a chunk."""
    pad = b"".join(keccak(keccak(key + i.to_bytes(4, "little"))) for i in range(129))
    return span ^ int.from_bytes(pad[CHUNK : CHUNK + 8], "little"), xor(payload, pad)


def check_encrypted(reference: bytes, content: bytes, shown: list[Record]) -> None:
    require(all(len(chunk.payload) == CHUNK for chunk in shown), "an encrypted chunk must have 4,096 bytes")
    chunks = {address(chunk.span, tree_hash(chunk.payload)): chunk for chunk in shown}

    def descend(reference: bytes, data: bytes, is_last: bool) -> None:
        name, key = reference[:32], reference[32:]
        if len(data) == CHUNK and not is_last:
            span, payload = crypt(key, CHUNK, data)
            return require(address(span, tree_hash(payload)) == name, "the content is not the file's")
        require(name in chunks, "an encrypted chunk is missing")
        span, payload = crypt(key, chunks[name].span, chunks[name].payload)
        require(span == span_of(len(data), level), "the key does not decrypt a chunk to its size")
        if span <= CHUNK:
            return require(payload[:span] == data, "the content is not the file's")
        part = part_size(len(data), ENCRYPTED_BRANCHES[level])
        for i, at in enumerate(range(0, len(data), part)):
            descend(payload[64 * i : 64 * i + 64], data[at : at + part], is_last and at + part >= len(data))

    require(reference[:32] in chunks, "an encrypted chunk is missing")
    root = chunks[reference[:32]]
    root_span = crypt(reference[32:], root.span, root.payload)[0]
    level = next((each for each in levels_for(len(content)) if span_of(len(content), each) == root_span), 0)
    descend(reference, content, True)


def check_content(receipt: Record, file: Record, content: bytes, secret: bytes | None) -> None:
    part = receipt.range
    if secret or receipt.encrypted is not None:
        if not (secret and receipt.encrypted):
            raise Refused("encrypted content takes --reference, and a receipt with the encrypted chunks")
        require(not part, "cannot check a range of an encrypted file")
        require(len(content) == file.size, "the content does not have the file's size")
        check_encrypted(secret, content, receipt.encrypted)
    elif len(content) == file.size:
        references = (file_reference(content, level) for level in file.levels)
        require(file.reference in references, "the content is not the file's")
        if part:
            check_range(file, part.start, content[part.start : part.end], part.hashes)
    else:
        require(part and len(content) == part.end - part.start, "the content has the wrong size")
        check_range(file, part.start, content, part.hashes)


def check_custody(custody: Record, event: bytes, ledger: Record) -> dict[str, Any]:
    found = {name: getattr(custody, name) for name in ("copies", "replicas", "readable", "batchExpired")}
    fields = rlp.encode([custody.reference, custody.time, *map(int, found.values())])
    digest = sha256(b"skep custody 1\n" + ledger.genesis + leaf_hash(event) + fields)
    with checking("custody is not shown to be signed by a member"):
        signer = recover(digest, custody.signature)
        require(ledger.state.was_member(signer, ledger.checkpoint.size - 1), f"0x{signer.hex()} is none")
    return {"time": iso(custody.time), **found}


def check_file(
    receipt: Record, upload: Record, ledger: Record, content: bytes | None, secret: bytes | None
) -> dict[str, Any]:
    """Step 8."""
    within, part, upload = receipt.within, receipt.range, with_levels(upload, receipt.treeHash)
    if receipt.folder:
        check_range(upload, 0, receipt.folder.start, receipt.folder.hashes)
        open_manifest(receipt.folder.start)
    file = find_in_folder(upload.reference, within) if within else upload
    require(not part or part.start < part.end <= file.size, "the range is empty or leaves the file")
    require(not secret or secret[:32] == file.reference, "--reference is of another file")
    if content is not None:
        check_content(receipt, file, content, secret)
    custody = receipt.custody and check_custody(receipt.custody, receipt.event, ledger)
    is_partial = content is not None and len(content) != file.size
    return {
        "kind": "file", "reference": upload.reference.hex(), "path": within.path if within else None,
        "size": None if receipt.folder and not within else file.size,
        "range": {"start": part.start, "end": part.end} if is_partial else None,
        "custody": custody if custody and receipt.custody.reference == file.reference else None,
    }


# Objects and erasures


def shown_id(version: Record) -> str:
    return "null" if version.isNull else version.versionId.hex()


def check_lock(lock: Record, version: Record, entry: Record, ledger: Record) -> tuple[Record, Record]:
    """Gives the event that changed the lock, and its entry."""
    later = check_excerpt(lock.entry, lock.event, ledger.genesis)
    require(later.log == entry.log and later.index >= entry.index, "it is not after the version in its log")
    check_inclusion(later, lock.path, ledger.state.anchor(entry.log))
    change = decode_event(lock.event, LOCK_CHANGED)
    is_own = all(getattr(change, name) == getattr(version, name) for name in ("vaultId", "key", "versionId"))
    require(is_own, "it is that of another version")
    return change, later


def shown_parts(receipt: Record, version: Record) -> list[Record]:
    """The version's parts, if the receipt lists those."""
    for listed in (named(PART_LIST, fields) for fields in version.partList):
        if receipt.parts and sha256(receipt.parts) == listed.digest:
            rows = rlp.decode(receipt.parts, CountableList(List(PART_FILE.values())))
            parts = [named(PART_FILE, fields) for fields in rows]
            totals = (len(parts), sum(part.size for part in parts))
            require(totals == (listed.count, listed.size), "the parts do not add up to the object")
            return parts
    return []


def placed(parts: list[Record]) -> Iterator[tuple[int, Record]]:
    return zip(accumulate((part.size for part in parts), initial=0), parts, strict=False)


def has_parts(content: bytes, parts: list[Record]) -> bool:
    return len(content) == sum(part.size for part in parts) and all(
        file_reference(content[offset : offset + part.size], part.redundancyLevel) == part.reference
        for offset, part in placed(parts)
    )


def check_multipart(receipt: Record, version: Record, ledger: Record, content: bytes | None) -> dict[str, Any]:
    forbid(receipt, "treeHash", "encrypted")
    parts, listed, shown = shown_parts(receipt, version), named(PART_LIST, version.partList[0]), receipt.range
    require(parts, "it does not list the object's parts")
    is_partial = content is not None and len(content) != listed.size
    if shown:
        offset, part = [(offset, part) for offset, part in placed(parts) if offset <= shown.start][-1]
        require(shown.start < shown.end <= offset + part.size, "the range is empty or leaves its part")
    if is_partial:
        require(shown and len(content) == shown.end - shown.start, "the content has the wrong size")
        check_range(with_levels(part, None), shown.start - offset, content, shown.hashes)
    else:
        require(content is None or has_parts(content, parts), "the content is not the object's")
    custody = receipt.custody and check_custody(receipt.custody, receipt.event, ledger)
    return {
        "kind": "file", "reference": None, "parts": [part.reference.hex() for part in parts], "path": None,
        "size": listed.size, "range": {"start": shown.start, "end": shown.end} if is_partial else None,
        "custody": custody if custody and receipt.custody.reference == listed.digest else None,
    }


def check_object(
    receipt: Record, version: Record, entry: Record, ledger: Record,
    content: bytes | None, secret: bytes | None,
) -> dict[str, Any]:
    """The steps of "An object's receipt"."""
    require(len(version.file) + len(version.partList) == 1, "an object has one file or a list of parts")
    forbid(receipt, "within", "folder")
    if version.file:
        forbid(receipt, "parts")
        file = check_file(receipt, named(PART, version.file[0]), ledger, content, secret)
    else:
        require(not secret, "a multipart object has no --reference")
        file = check_multipart(receipt, version, ledger, content)
    with checking("lock"):
        lock, locked_in = version, entry
        if receipt.lock:
            lock, locked_in = check_lock(receipt.lock, version, entry, ledger)
        mode, until = next(((MODES[mode], iso(until)) for mode, until in lock.retention), (None, None))
    return {
        **file, "vault": version.vault, "key": version.key, "versionId": shown_id(version),
        "retainUntil": until, "mode": mode, "legalHold": lock.legalHold, "lockedAt": iso(locked_in.time),
    }


def erased_by(receipt: Record, event: Record) -> Iterator[dict[str, Any]]:
    if event.tag != VERSIONS_ERASED:
        yield {"versionId": None, "references": [event.reference.hex()], "size": getattr(event, "size", None)}
        return
    for version in (named(ERASED_VERSION, fields) for fields in event.versions):
        files = [named(PART, fields) for fields in version.file]
        for stored in files or [named(PART_LIST, fields) for fields in version.partList]:
            references = [part.reference.hex() for part in files or shown_parts(receipt, version)]
            yield {"versionId": shown_id(version), "references": references, "size": stored.size}


def check_erasure(
    receipt: Record, event: Record, content: bytes | None, secret: bytes | None
) -> dict[str, Any]:
    """The steps of "An erasure's receipt"."""
    forbid(receipt, *FILE_FIELDS)
    erased = list(erased_by(receipt, event))
    versions = [named(ERASED_VERSION, fields) for fields in getattr(event, "versions", [])]
    parts = next(filter(None, (shown_parts(receipt, version) for version in versions)), [])
    require(parts or not receipt.parts, "it lists the parts of none of the erased versions")
    files = [item["references"] for item in erased]
    require(not secret or [secret[:32].hex()] in files, "--reference is of another file")
    is_erased = (
        content is None
        or (parts and has_parts(content, parts))
        or any([name.hex()] in files for name in references_of(content))
    )
    require(is_erased, "the content is none of the erased files, or that was encrypted")
    vault, key = (event.vault, event.key) if event.tag == VERSIONS_ERASED else (None, None)
    return {"kind": "erasure", "vault": vault, "key": key, "reason": event.reason, "erased": erased}


# Outside witnesses and time stamps


def check_outside(outside: Record, entry: Record, ledger: Record) -> list[Record]:
    """Step 9. Gives the checkpoints that cover the entry, each with its token."""
    anchor = decode_event(outside.anchor, LOG_ANCHORED)
    anchor_entry = check_excerpt(outside.anchorEntry, outside.anchor, ledger.genesis)
    require(anchor.log == entry.log, "the anchor is of another log")
    check_inclusion(entry, outside.path, anchor)
    notes = []
    for shown in outside.checkpoints:
        note = parse_checkpoint(shown.note, ledger.genesis)
        check_inclusion(anchor_entry, shown.path, note)
        check_consistency(note, ledger.checkpoint, shown.consistency)
        notes.append(Record(**vars(note), token=shown.timestampToken))
    return notes


def parse_verifier_key(written: str, kind: int) -> Record:
    name, key_id, encoded = written.split("+", 2)
    require(b64(encoded)[0] == kind, f"cannot check {name}, whose key is not of type {kind}")
    key = note_key(name, kind, b64(encoded)[1:])
    require(key.id.hex() == key_id.lower(), f"the key id of {name} is wrong")
    return key


def parse_policy(source: str) -> Record:
    """Reads https://c2sp.org/tlog-policy."""
    policy = Record(logs=[], witnesses={}, groups={}, quorum=None)
    grouped = ["none"]
    for line in source.split("\n"):
        known = {"none", *policy.witnesses, *policy.groups}
        match words := re.findall(r"[^ \t]+", line):
            case ["log", key, *url] if len(url) <= 1:
                policy.logs.append(parse_verifier_key(key, 1))
            case ["witness", name, key, *url] if len(url) <= 1 and name not in known:
                policy.witnesses[name] = parse_verifier_key(key, 4)
            case ["group", name, count, *members] if name not in known and known.issuperset(members):
                threshold = len(members) if count == "all" else 1 if count == "any" else int(count)
                require(1 <= threshold <= len(members), f"the threshold of {name} is out of range")
                policy.groups[name] = (threshold, members)
                grouped += members
            case ["quorum", name] if name in known and not policy.quorum:
                policy.quorum = name
            case _:
                require(not words or words[0].startswith("#"), f"cannot use the line {line!r}")
    require(policy.quorum, "it names no quorum")
    # Either repeat would let one witness count twice.
    require(len(set(grouped)) == len(grouped), "a group has a member that is already in one, or none")
    for keys in (policy.logs, policy.witnesses.values()):
        require(len({key.public.public_bytes_raw() for key in keys}) == len(keys), "a key is repeated")
    return policy


def quorum_time(policy: Record, note: Record) -> int:
    """Step 10. The quorum `none` vouches for no time, and gives 0."""
    require(not policy.logs or any(has_signed(key, note) for key in policy.logs), "no log key has signed")
    times = {"none": 0} | {name: cosigned_at(key, note) for name, key in policy.witnesses.items()}
    for name, (threshold, members) in policy.groups.items():
        met = sorted(at for member in members if (at := times[member]) is not None)
        times[name] = met[threshold - 1] if len(met) >= threshold else None
    if (at := times[policy.quorum]) is None:
        raise Refused(f"the quorum {policy.quorum} has not cosigned")
    return at


DIGESTS = {f"2.16.840.1.101.3.4.2.{n}": kind() for n, kind in ((1, SHA256), (2, SHA384), (3, SHA512))}


def asn1(data: Any, spec: Any) -> Any:
    value, rest = ber.decode(bytes(data), asn1Spec=spec)
    require(not rest, "the token has trailing bytes")
    return value


def names_certificate(signer_id: Any, certificate: x509.Certificate) -> bool:
    if signer_id.getName() == "subjectKeyIdentifier":
        wanted = x509.SubjectKeyIdentifier(bytes(signer_id.getComponent()))
        return any(extension.value == wanted for extension in certificate.extensions)
    issuer, serial = signer_id.getComponent().values()
    return der.encode(issuer) == certificate.issuer.public_bytes() and serial == certificate.serial_number


def check_token_signature(signer: Any, content: bytes, certificate: x509.Certificate) -> None:
    digest = DIGESTS.get(str(signer["digestAlgorithm"]["algorithm"]))
    if not digest:
        raise Refused("cannot check a token whose digest is not SHA-256, SHA-384 or SHA-512")
    signed = {item["attrType"]: item["attrValues"][0] for item in signer["signedAttrs"]}
    content_type = asn1(signed[rfc5652.id_contentType], rfc5652.ContentType())
    content_hash = asn1(signed[rfc5652.id_messageDigest], rfc5652.MessageDigest())
    is_signed = content_hash == hashlib.new(digest.name, content).digest()
    require(is_signed and content_type == rfc3161.id_ct_TSTInfo, "the token's signature is for other data")
    # RFC 5652 signs the attributes with the tag of a SET, not the one that they have in the token.
    attributes = b"\x31" + der.encode(signer["signedAttrs"])[1:]
    key, signature = certificate.public_key(), bytes(signer["signature"])
    is_pss = signer["signatureAlgorithm"]["algorithm"] == rfc4055.id_RSASSA_PSS
    if isinstance(key, rsa.RSAPublicKey):
        scheme = padding.PSS(padding.MGF1(digest), padding.PSS.AUTO) if is_pss else padding.PKCS1v15()
        key.verify(signature, attributes, scheme, digest)
    elif isinstance(key, ec.EllipticCurvePublicKey):
        key.verify(signature, attributes, ec.ECDSA(digest))
    else:
        raise Refused("cannot check a token whose key is not RSA or ECDSA")


def check_authority(
    certificate: x509.Certificate, others: list[x509.Certificate], roots: verification.Store, at: datetime
) -> None:
    def stamps_time_alone(_policy: object, _certificate: object, usage: x509.ExtendedKeyUsage) -> None:
        require(list(usage) == [x509.ExtendedKeyUsageOID.TIME_STAMPING], "the signer has other purposes")

    def signs_certificates(_policy: object, _certificate: object, usage: x509.KeyUsage | None) -> None:
        require(usage is None or usage.key_cert_sign, "an issuer may not sign certificates")

    # The library's default rules for extensions are those of TLS.
    rules, criticality = verification.ExtensionPolicy.permit_all(), verification.Criticality
    for_ca = rules.require_present(x509.BasicConstraints, criticality.AGNOSTIC, None)
    for_ca = for_ca.may_be_present(x509.KeyUsage, criticality.AGNOSTIC, signs_certificates)
    for_signer = rules.require_present(x509.ExtendedKeyUsage, criticality.CRITICAL, stamps_time_alone)
    builder = verification.PolicyBuilder().store(roots).time(at)
    verifier = builder.extension_policies(ca_policy=for_ca, ee_policy=for_signer).build_client_verifier()
    try:
        verifier.verify(certificate, others)
    except verification.VerificationError as error:
        raise Refused(f"the token is not by a time-stamping authority of this CA ({error})") from error


def token_time(roots: verification.Store, note: Record) -> int:
    """Step 11."""
    require(note.token, "a checkpoint has no token")
    envelope = asn1(note.token, rfc5652.ContentInfo())
    signed = asn1(envelope["content"], rfc5652.SignedData())
    types = envelope["contentType"], signed["encapContentInfo"]["eContentType"]
    require(types == (rfc5652.id_signedData, rfc3161.id_ct_TSTInfo), "not an RFC 3161 token")
    content = bytes(signed["encapContentInfo"]["eContent"])
    info = asn1(content, rfc3161.TSTInfo())
    algorithm, imprint = info["messageImprint"].values()
    is_for_note = algorithm["algorithm"] == rfc4055.id_sha256 and imprint == sha256(note.text)
    require(is_for_note, "the token is for another checkpoint")
    require(len(signed["signerInfos"]) == 1, "a token must have one signer")
    signer = signed["signerInfos"][0]
    chain = [x509.load_der_x509_certificate(der.encode(item)) for item in signed["certificates"]]
    own = [certificate for certificate in chain if names_certificate(signer["sid"], certificate)]
    require(own, "the token lacks its signer's certificate")
    check_token_signature(signer, content, own[0])
    # With a T after the date, a GeneralizedTime is ISO 8601.
    at = datetime.fromisoformat(re.sub(r"^(\d{8})", r"\1T", str(info["genTime"])))
    check_authority(own[0], chain, roots, at)
    return (at - EPOCH) // timedelta(milliseconds=1)


def earliest(notes: list[Record], time_of: Callable[[Record], int]) -> int:
    """One note is enough, since the others may be for witnesses that this verifier does not know."""
    times, reasons = [], []
    for note in notes:
        try:
            with checking(f"checkpoint {note.size}"):
                at = time_of(note)
                require(at <= time.time() * 1000 + SKEW_MS, "its time is ahead of this machine's clock")
                times.append(at)
        except Refused as reason:
            reasons.append(str(reason))
    require(times, "; ".join(reasons) or "the receipt has nothing from outside the cluster")
    return min(times)


def existed_by(notes: list[Record], policy_file: Path | None, ca_file: Path | None) -> str | None:
    at = 0
    if policy_file:
        with checking("policy"):
            policy = parse_policy(policy_file.read_text("utf-8"))
            at = earliest(notes, lambda note: quorum_time(policy, note))
    if ca_file:
        with checking("time stamp"):
            roots = verification.Store(x509.load_pem_x509_certificates(ca_file.read_bytes()))
            at = max(at, earliest(notes, lambda note: token_time(roots, note)))
    return iso(at) if at else None


# The command


def not_checked(receipt: Record, options: argparse.Namespace, result: dict[str, Any]) -> list[str]:
    kind, has_outside = result["kind"], receipt.outside is not None
    encryption = result.get("encryption")
    gaps = {
        "No content was compared with the receipt.": not options.content,
        "The content outside the range was not compared.": result.get("range"),
        "The entry's signer was not shown to be a member.": not receipt.cited,
        "No kept checkpoint was compared, so the ledger may have been rewritten.": not options.since,
        "The time rests on the cluster's word alone.": not result["existedBy"],
        "Outside cosignatures were not checked, for lack of a policy.": has_outside and not options.policy,
        "Time stamps were not checked, for lack of a CA.": has_outside and not options.timestamp_ca,
        "Certificates were not checked for revocation.": options.timestamp_ca,
        "The statement of custody is about another file.": receipt.custody and not result.get("custody"),
        "Whether the file is still stored was not checked.": kind == "file",
        "Whether the lock was changed after lockedAt was not checked.": "lockedAt" in result,
        "The time at which the lock was changed rests on the cluster's word alone.": receipt.lock,
        "Whether the erased bytes are gone from every disk was not checked.": kind == "erasure",
        "The publisher's right to publish in the stream was not checked.": kind == "message",
        "What the encrypted message says was not checked.": encryption and encryption["plaintext"] is None,
        "Streamr's scheme does not sign which key is meant.": encryption and not encryption["isKeySigned"],
        "The logs were not replayed to see that they keep the rules.": True,
    }
    return [sentence for sentence, applies in gaps.items() if applies]


def verify(data: bytes, options: argparse.Namespace) -> dict[str, Any]:
    with checking("--genesis"):
        genesis = HASH(options.genesis)
    with checking("--reference"):
        secret = None if options.reference is None else hex_of(64)(options.reference)
    with checking("--group-key"):
        group_key = None if options.group_key is None else hex_of(32)(options.group_key)
    with checking("--content"):
        content = options.content.read_bytes() if options.content else None
    with checking("receipt"):
        receipt = parse_receipt(data)
    with checking("head"):
        ledger = check_head(receipt, genesis)
    with checking("entry"):
        entry = check_entry(receipt, ledger)
        event = decode_event(receipt.event, *LOG_OF)
        require(re.fullmatch(f"{LOG_OF[event.tag]}-[0-9]+", entry.log), "the wrong log")
        require(event.tag == VERSION_STORED or not receipt.lock, "only an object's receipt can have lock")
        require(LOG_OF[event.tag] == "vaults" or not receipt.parts, "only an object has parts")
        require(event.tag == ENCRYPTED_MESSAGE_ACCEPTED or not group_key, "it is for no encrypted message")
    with checking("since"):
        check_since(receipt.since, options.since, ledger)
    if event.tag == UPLOAD_COMPLETED:
        with checking("file"):
            result = check_file(receipt, event, ledger, content, secret)
    elif event.tag == MESSAGES_ERASED:
        with checking("erasure"):
            require(not secret and content is None, "nothing of an erased message is left to compare")
            result = check_erased_messages(receipt, event)
    elif event.tag in (MESSAGE_ACCEPTED, ENCRYPTED_MESSAGE_ACCEPTED):
        with checking("message"):
            require(not secret, "--reference is only for files")
            result = check_message(receipt, event, genesis, content, group_key)
    elif event.tag == VERSION_STORED:
        with checking("object"):
            result = check_object(receipt, event, entry, ledger, content, secret)
    else:
        with checking("erasure"):
            result = check_erasure(receipt, event, content, secret)
    with checking("outside"):
        notes = check_outside(receipt.outside, entry, ledger) if receipt.outside else []
    result["acceptedAt"] = iso(entry.time)
    result["existedBy"] = existed_by(notes, options.policy, options.timestamp_ca)
    return {"ok": True, **result, "notChecked": not_checked(receipt, options, result)}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise Refused(message)


class Once(argparse.Action):
    """By default a repeated option replaces the earlier one, which would drop a check without a word."""

    def __call__(self, _: Any, options: argparse.Namespace, value: Any, flag: str | None = None) -> None:
        require(getattr(options, self.dest) is None, f"{flag} is given twice")
        setattr(options, self.dest, value)


def parse_options(arguments: list[str]) -> argparse.Namespace:
    parser = Parser(description=__doc__)
    parser.register("action", None, Once)
    parser.add_argument("receipt", type=Path)
    parser.add_argument("--genesis", required=True, metavar="HASH", help="the genesis hash that you trust")
    parser.add_argument("--content", type=Path, metavar="FILE", help="the file, its range, or the message")
    parser.add_argument("--reference", metavar="HEX", help="an encrypted file's whole reference")
    parser.add_argument("--group-key", metavar="HEX", help="the key of an encrypted message")
    parser.add_argument("--since", type=Path, metavar="FILE", help="a checkpoint that you have kept")
    parser.add_argument("--policy", type=Path, metavar="FILE", help="the outside witnesses that you trust")
    parser.add_argument("--timestamp-ca", type=Path, metavar="PEM", help="the CA of time-stamp authorities")
    return parser.parse_args(arguments)


def main() -> None:
    try:
        with checking("not verified"):
            options = parse_options(sys.argv[1:])
            result = verify(options.receipt.read_bytes(), options)
    except Refused as reason:
        sys.exit(" ".join(str(reason).split()))
    print(json.dumps(result, indent=2))


if __name__ == "__main__":
    main()
