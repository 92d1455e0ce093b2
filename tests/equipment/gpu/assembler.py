"""From the PTX that NVRTC makes to the instructions that machine.cpp runs.

Every operand becomes a register, constants too, and every call is inlined. An instruction that is
not known here is a fault only if a thread reaches it.
"""

import collections
import ctypes
import functools
import re
import struct

import numpy as np

from .machine import library

INSTRUCTION = np.dtype(
    [(name, "i8") for name in ("run", "kind", "guard", "negated", "rounding", "number")]
    + [("operands", "i8", 6), ("cached", "i8", 2)]
)
PLAIN, BRANCH, EXIT, BARRIER, WHOLE_WARP, UNKNOWN = range(6)
SPACES = {"shared": 1 << 60, "local": 2 << 60}
CONSTANT = 3 << 60
SPECIAL = [
    "_",
    *(f"%{n}.{x}" for n in ("tid", "ntid", "ctaid", "nctaid") for x in "xyz"),
    "%laneid",
]
#: Bits for less, equal, greater and unordered.
_COMPARISONS = {"lt": 1, "eq": 2, "le": 3, "gt": 4, "ne": 5, "ge": 6, "num": 7, "nan": 8}
_COMPARISONS |= {f"{name}u": bits | 8 for name, bits in _COMPARISONS.items()}
_COMPARISONS |= {"lo": 1, "ls": 3, "hi": 4, "hs": 6}
_ROUNDINGS = {"rz": 1, "rm": 2, "rp": 3}
_TYPE = re.compile(r"[bsuf]\d+|pred")
_VARIABLE = re.compile(
    r"\.(param|shared|local|global|const)(?:\s+\.align (\d+))?\s+\.[bsuf](\d+)"
    r"(?:\s+\.ptr(?:\s+\.\w+)*\s+\d+)?\s+([\w$]+)(?:\[(\d*)\])?(?:\s*=\s*\{?([^};]*))?"
)
_FUNCTION = re.compile(
    r"\.(?:entry|func)\s+(\([^)]*\))?\s*([\w$]+)\s*(\([^)]*\))?[^{;]*\{(.*?)^\}\n(?=\s*(?:\.(?!reg|param)|\Z))",
    re.DOTALL | re.MULTILINE,
)


class Module:
    def __init__(self, text):
        text = re.sub(r"//.*|^\s*\.(loc|file)\s.*", "", text, flags=re.MULTILINE) + "\n"
        self.functions = {match[2]: match for match in _FUNCTION.finditer(text)}
        self.variables = _VARIABLE.findall(_FUNCTION.sub("", text))


def _literal(text):
    if text[:2] in ("0f", "0d", "0F", "0D"):
        return int(text[2:], 16)
    return 32 if text == "WARP_SZ" else int(text.rstrip("U"), 0) % 2**64


@functools.cache
def _operation(name):
    return library().find_operation(name.encode())


class Kernel:
    def __init__(self, module, name):
        self.name, self._module = name, module
        self._initial, self._constants = [0] * len(SPECIAL), {}
        self._code, self._texts, self._text = [], [], ""
        self._sizes, self._image = collections.Counter(), bytearray()
        scope = collections.ChainMap({name: k for k, name in enumerate(SPECIAL)})
        _, _, parameters, body = module.functions[name].groups("")
        #: The offset and the size of each.
        self.parameters = [self._declare(scope, *x, "const") for x in _VARIABLE.findall(parameters)]
        dynamic = []
        for variable in module.variables:
            if variable[0] == "shared" and not variable[4] and variable[2] == "8":
                dynamic.append(variable[3])
                scope[variable[3]] = self._register()
            elif variable[0] != "param":
                self._declare(scope, *variable)
        self._globals, self._temporary = scope, (self._register(), self._register())
        self._assemble(body, scope.new_child())
        self._emit(kind=EXIT)
        shared, local = (-(-self._sizes[space] // 16) * 16 for space in SPACES)
        for variable in dynamic:
            self._initial[scope[variable]] = shared
        self._program = np.array([(*row, (0, 0)) for row in self._code], INSTRUCTION)
        self._initial = np.array(self._initial, np.uint64)
        self.header = np.array(
            [len(self._code), len(self._initial), shared, local, len(self._image)]
        )

    def bind(self, addresses):
        """The constant memory for a launch whose arguments lie at these addresses."""
        image = bytearray(self._image)
        for k, (offset, size) in enumerate(self.parameters):
            address = ctypes.c_void_p.from_address(addresses + 8 * k).value
            image[offset : offset + size] = ctypes.string_at(address, size)
        return bytes(image)

    def run(self, image, shape, more_shared, device, reverse):
        """None, or what went wrong."""
        at, shape = ctypes.c_int(), struct.pack("6q", *shape)
        tables = (x.ctypes.data for x in (self.header, self._program, self._initial))
        fault = library().launch(
            *tables, image, shape, more_shared, device, reverse, ctypes.byref(at)
        )
        return fault and f"{self.name}: {fault.decode()}, at {self._texts[at.value]}"

    def _register(self, value=2**64 - 1):
        self._initial.append(value)
        return len(self._initial) - 1

    def _constant(self, value):
        if value not in self._constants:
            self._constants[value] = self._register(value % 2**64)
        return self._constants[value]

    def _declare(self, scope, space, alignment, bits, name, count, values, where=None):
        """A variable's name is a register that holds its address. A call's arguments are local."""
        width, where = (
            int(bits) // 8,
            where or {"param": "local", "global": "const"}.get(space, space),
        )
        alignment, size = int(alignment or width), width * int(count or 1)
        offset = -(-self._sizes[where] // alignment) * alignment
        self._sizes[where] = offset + size
        if where == "const":
            numbers = re.findall(r"(?<![\w$])-?\d\w*", values)
            data = b"".join(_literal(x).to_bytes(8, "little")[:width] for x in numbers)
            self._image = self._image.ljust(offset, b"\0") + data.ljust(size, b"\0")
        tag = CONSTANT if where == "const" else SPACES["local"] if space == "param" else 0
        scope[name] = self._constant(tag + offset)
        return offset, size

    def _emit(self, name=None, *operands, kind=PLAIN, number=0, guard=(0, 0), rounding=0):
        run = name and _operation(name)
        kind = UNKNOWN if name and not run else kind
        self._code.append([run or 0, kind, *guard, rounding, number, (*operands, *[0] * 6)[:6]])
        self._texts.append(self._text)

    def _assemble(self, body, scope, is_inlined=False):
        labels, branches = {}, []
        statements = r"([\w$]+):|([{}])|([^\s{}][^;]*);"
        for label, brace, text in (match.groups() for match in re.finditer(statements, body)):
            if label:
                labels[label] = len(self._code)
            elif brace:
                scope = scope.new_child() if brace == "{" else scope.parents
            elif text.startswith(".reg"):
                for name in re.findall(r"(?<![\w.<])[%a-zA-Z_][\w$]*(?![\w<])", text):
                    scope[name] = self._register()
            elif variable := _VARIABLE.match(text):
                self._declare(scope, *variable.groups(""))
            elif not text.startswith("."):
                self._text = " ".join(text.split())
                negated, guard, opcode, rest = re.fullmatch(
                    r"(?:@(!?)(\S+) )?(\S+) ?(.*)", self._text
                ).groups()
                guard = (self._operand(guard, scope), bool(negated)) if guard else (0, 0)
                name, *modifiers = opcode.split(".")
                if name == "bra" or (name == "ret" and is_inlined):
                    branches.append((len(self._code), rest))
                    self._emit(kind=BRANCH, guard=guard)
                elif name == "call":
                    self._call(rest, scope)
                else:
                    operands = [x.strip() for x in re.findall(r"\s*\{[^}]*\}|[^,]+", rest)]
                    self._instruction(name, modifiers, operands, scope, guard)
        for place, label in branches:
            self._code[place][5] = labels.get(label, len(self._code))

    def _call(self, text, scope):
        results, name, arguments = re.fullmatch(
            r"(?:\((.*?)\), )?([\w$]+),? ?(?:\((.*)\))?", text
        ).groups("")
        if name not in self._module.functions:
            return self._emit(kind=UNKNOWN)
        returned, _, parameters, body = self._module.functions[name].groups("")
        own = [variable[3] for variable in _VARIABLE.findall(returned + parameters)]
        given = [scope[x] for x in re.findall(r"[\w$]+", f"{results} {arguments}")]
        self._assemble(body, self._globals.new_child(dict(zip(own, given, strict=True))), True)

    def _operand(self, text, scope):
        if text in scope:
            return scope[text]
        if text[0] != "%" and (text[0] in "-0123456789" or text == "WARP_SZ"):
            return self._constant(_literal(text))
        # One of a numbered range, which belongs to the function and not to the braces around it.
        own = scope.maps[-2] if len(scope.maps) > 1 else scope
        return own.setdefault(text, self._register())

    def _instruction(self, name, modifiers, operands, scope, guard):
        types = [m for m in modifiers if _TYPE.fullmatch(m)]
        bits = int(types[-1][1:]) if types and types[-1] != "pred" else 1
        kinds = ["ftz" if t == "f32" and "ftz" in modifiers else t.replace("b", "u") for t in types]
        rounding = next((_ROUNDINGS[m] for m in modifiers if m in _ROUNDINGS), 0)
        emit, constant = functools.partial(self._emit, guard=guard), self._constant
        temporary, second = self._temporary

        def registers(text):
            return [self._operand(x, scope) for x in re.findall(r"[^\s{},|]+", text)]

        if name in ("ld", "st"):
            values, address = operands[:: 1 if name == "ld" else -1]
            base, _, offset = address.strip("[]").partition("+")
            number = int(offset or 0) + sum(SPACES.get(m, 0) for m in modifiers)
            [base], values = registers(base), registers(values)
            kind = kinds[0] if kinds[0][0] == "s" else f"u{bits}"
            if "shared" in modifiers:  # its address has 32 bits, which may have wrapped round
                emit("widen.s32", temporary, base)
            elif len(values) > 1:
                emit("mov", temporary, base)
            base = temporary if "shared" in modifiers or len(values) > 1 else base
            if len(values) > 1:
                emit("aligned", constant(len(values) * bits // 8), base, number=number)
            for k, value in enumerate(values):
                emit(f"{name}.{kind}", value, base, number=number + k * bits // 8)
            return
        if name in ("atom", "red") and "add" in modifiers and "shared" not in modifiers:
            *old, address, value = operands
            base, _, offset = address.strip("[]").partition("+")
            [old] = registers(old[0]) if old else [temporary]
            emit(
                f"atom.add.{kinds[0]}", old, *registers(f"{base} {value}"), number=int(offset or 0)
            )
            return
        x = [register for operand in operands for register in registers(operand)]
        if name == "mov" and operands[0][0] == "{":
            width = bits // (len(x) - 1)
            for k, part in enumerate(x[:-1]):
                emit("bfe.u64", part, x[-1], constant(k * width), constant(width))
        elif name == "mov" and operands[1][0] == "{":
            width = bits // (len(x) - 1)
            for k, part in enumerate(x[1:]):
                emit("bfi.u64", temporary, part, temporary, constant(k * width), constant(width))
            emit("mov", x[0], temporary)
        elif name == "mov" and bits == 1:
            emit("and", *x, constant(1))
        elif name in ("mov", "and", "or", "xor", "selp", "prmt"):
            emit(name, *x)
        elif name == "not":
            emit("xor", *x, constant(2**bits - 1))
        elif name == "cvta":
            tag = sum(SPACES.get(m, 0) for m in modifiers)
            emit("sub.u64" if "to" in modifiers else "add.u64", *x, constant(tag))
        elif name == "cvt":
            emit(f"widen.{kinds[1]}", second, x[1])
            for step in (m for m in modifiers if m in ("rzi", "rni", "rmi", "rpi", "sat")):
                emit(f"{step}.{'f64' if kinds[1][0] == 'f' else kinds[1]}", second, second)
            emit(f"from.{kinds[1][0]}.{kinds[0]}", x[0], second, rounding=rounding)
        elif name == "setp" and len(x) == 3:
            emit(f"setp.{kinds[0]}", *x, number=_COMPARISONS[modifiers[0]])
        elif name == "shfl":
            x[1:1] = [] if "|" in operands[0] else [temporary]
            emit(
                name, *x, kind=WHOLE_WARP, number=["up", "down", "bfly", "idx"].index(modifiers[1])
            )
        elif name == "bar" and "warp" in modifiers:
            emit("mov", *[temporary] * 5, x[0], kind=WHOLE_WARP)
        elif name in ("bar", "barrier") and "sync" in modifiers:
            emit(kind=BARRIER)
        elif name in ("ret", "exit"):
            emit(kind=EXIT)
        elif name == "shf":
            emit(".".join([name, *modifiers[:2]]), *x)
        else:
            halves = [m for m in modifiers if m in ("lo", "hi", "wide", "cc", "sat")]
            emit(".".join([name + "?" * (name == "setp"), *halves, *kinds]), *x, rounding=rounding)
