// What each PTX instruction does, under the name that assembler.py gives it.
#include <cmath>
#include <limits>
#include <type_traits>

#include "warp.h"

// float, with subnormal numbers flushed to zero on the way in and out.
struct Flushed {};

template <class T> struct Codec {
    using Type = T;
    static T get(u64 bits) {
        T value;
        std::memcpy(&value, &bits, sizeof value);
        return value;
    }
    static u64 put(T value) {
        if constexpr (std::is_integral_v<T>) return u64(value);
        u64 bits = 0;
        std::memcpy(&bits, &value, sizeof value);
        return bits;
    }
};
template <> struct Codec<Flushed> {
    using Type = float;
    static u64 flush(u64 bits) { return bits & 0x7f800000 ? bits : bits & 0x80000000; }
    static float get(u64 bits) { return Codec<float>::get(flush(bits)); }
    static u64 put(float value) { return flush(Codec<float>::put(value)); }
};

static std::map<std::string, decltype(Instruction::run)> operations;

// An operation on up to three values a, b and c of type T. Its raw operands are x[1] on.
#define OPERATION(name, Result, ...)                                           \
    operations[name + suffix] = [](Warp& warp, Instruction& in, Lanes lanes) { \
        u64* x[5];                                                             \
        for (int k = 0; k < 5; ++k) x[k] = warp[in.operands[k]];               \
        each(lanes, [&, number = in.number](int lane) {                        \
            auto a = Codec<T>::get(x[1][lane]), b = Codec<T>::get(x[2][lane]), \
                 c = Codec<T>::get(x[3][lane]);                                \
            x[0][lane] = Codec<Result>::put(__VA_ARGS__);                      \
        });                                                                    \
    }

// `number` has a bit for each of less, equal, greater and unordered.
#define COMPARED                                                                 \
    u64((number & 1 && a < b) | (number & 2 && a == b) | (number & 4 && a > b) | \
        (number & 8 && (a != a || b != b)))

template <class To, class From> To saturated(From x) {
    if constexpr (std::is_integral_v<To> && std::is_floating_point_v<From>) {
        using Limits = std::numeric_limits<To>;
        return x != x               ? 0
               : x <= Limits::min() ? Limits::min()
               : x >= Limits::max() ? Limits::max()
                                    : To(x);
    }
    return To(x);
}

// A conversion goes by way of the widest type of its source's kind.
template <class Own> void conversions(std::string suffix) {
    using V = typename Codec<Own>::Type;
    using Wide = std::conditional_t<!std::is_integral_v<V>, double,
                                    std::conditional_t<std::is_signed_v<V>, int64_t, u64>>;
    {
        using T = Own;
        OPERATION("widen.", Wide, Wide(a));
    }
    {
        using T = double;
        OPERATION("from.f.", Own, saturated<V>(a));
    }
    {
        using T = int64_t;
        OPERATION("from.s.", Own, V(a));
    }
    {
        using T = u64;
        OPERATION("from.u.", Own, V(a));
    }
}

template <class T> void floats(std::string suffix) {
    using V = typename Codec<T>::Type;
    conversions<T>(suffix);
    OPERATION("add.", T, a + b);
    OPERATION("sub.", T, a - b);
    OPERATION("mul.", T, a * b);
    OPERATION("div.", T, a / b);
    OPERATION("fma.", T, std::fma(a, b, c));
    OPERATION("neg.", T, -a);
    OPERATION("abs.", T, std::fabs(a));
    OPERATION("min.", T, std::fmin(a, b));
    OPERATION("max.", T, std::fmax(a, b));
    OPERATION("copysign.", T, std::copysign(b, a));
    OPERATION("rcp.", T, 1 / a);
    OPERATION("sqrt.", T, std::sqrt(a));
    OPERATION("rsqrt.", T, 1 / std::sqrt(a));
    OPERATION("ex2.", T, std::exp2(a));
    OPERATION("lg2.", T, std::log2(a));
    OPERATION("sin.", T, std::sin(a));
    OPERATION("cos.", T, std::cos(a));
    OPERATION("rzi.", T, std::trunc(a));
    OPERATION("rni.", T, std::rint(a));
    OPERATION("rmi.", T, std::floor(a));
    OPERATION("rpi.", T, std::ceil(a));
    OPERATION("sat.", T, std::fmin(std::fmax(a, V(0)), V(1)));
    OPERATION("setp.", u64, COMPARED);
}

// ld and st move one value. A vector is several, of which the first is checked for its alignment.
template <class T> void accesses(std::string suffix) {
    operations["ld." + suffix] = [](Warp& warp, Instruction& in, Lanes lanes) {
        u64 *to = warp[in.operands[0]], *from = warp[in.operands[1]];
        each(lanes, [&](int lane) {
            to[lane] = *(T*)warp.reach(in, from[lane] + in.number, sizeof(T), lane, false);
        });
    };
    operations["st." + suffix] = [](Warp& warp, Instruction& in, Lanes lanes) {
        u64 *from = warp[in.operands[0]], *to = warp[in.operands[1]];
        each(lanes, [&](int lane) {
            *(T*)warp.reach(in, to[lane] + in.number, sizeof(T), lane, true) = from[lane];
        });
    };
    operations["atom.add." + suffix] = [](Warp& warp, Instruction& in, Lanes lanes) {
        u64 *old = warp[in.operands[0]], *at = warp[in.operands[1]], *more = warp[in.operands[2]];
        each(lanes, [&](int lane) {
            T& total = *(T*)warp.reach(in, at[lane] + in.number, sizeof(T), lane, true);
            T before = total;
            total += more[lane];
            old[lane] = before;
        });
    };
}

inline u64 low_bits(u64 count) { return count >= 64 ? ~u64(0) : (u64(1) << count) - 1; }

template <class T> void integers(std::string suffix) {
    using U = std::make_unsigned_t<T>;
    using Double = std::conditional_t<std::is_signed_v<T>, __int128, unsigned __int128>;
    constexpr unsigned BITS = 8 * sizeof(T);
    conversions<T>(suffix), accesses<T>(suffix);
    if constexpr (BITS > 8) {
        OPERATION("add.", T, u64(a) + u64(b));
        OPERATION("sub.", T, u64(a) - u64(b));
        OPERATION("mul.lo.", T, u64(a) * u64(b));
        OPERATION("mul.hi.", T, Double(a) * b >> BITS);
        OPERATION("mul.wide.", u64, u64(a) * u64(b));
        OPERATION("mad.lo.", T, u64(a) * u64(b) + u64(c));
        OPERATION("mad.wide.", u64, u64(a) * u64(b) + x[3][lane]);
        OPERATION("div.", T,
                  !b                                  ? T(-1)
                  : std::is_signed_v<T> && b == T(-1) ? T(-u64(a))
                                                      : T(a / b));
        OPERATION("rem.", T, !b ? a : std::is_signed_v<T> && b == T(-1) ? T(0) : T(a % b));
        OPERATION("neg.", T, -u64(a));
        OPERATION("abs.", T, a < 0 ? -u64(a) : u64(a));
        OPERATION("min.", T, a < b ? a : b);
        OPERATION("max.", T, a > b ? a : b);
        OPERATION("shl.", T, uint32_t(x[2][lane]) < BITS ? u64(a) << uint32_t(x[2][lane]) : 0);
        OPERATION("shr.", T,
                  uint32_t(x[2][lane]) < BITS ? T(a >> uint32_t(x[2][lane])) : T(a < 0 ? -1 : 0));
        OPERATION("popc.", u64, __builtin_popcountll(U(a)));
        OPERATION("clz.", u64, a ? __builtin_clzll(U(a)) + BITS - 64 : BITS);
        OPERATION("bfe.", T,
                  uint8_t(c)
                      ? T(T(u64(a >> uint8_t(b)) << (BITS - uint8_t(c))) >> (BITS - uint8_t(c)))
                      : T(0));
        OPERATION("bfi.", T,
                  b ^ ((b ^ u64(a) << uint8_t(c)) & low_bits(uint8_t(x[4][lane])) << uint8_t(c)));
        OPERATION("setp.", u64, COMPARED);
    }
}

// `number` says which: 0 up, 1 down, 2 butterfly and 3 by index.
static void shuffle(Warp& warp, Instruction& in, Lanes lanes) {
    u64 values[32], *distance = warp[in.operands[3]], *limits = warp[in.operands[4]];
    std::memcpy(values, warp[in.operands[2]], sizeof values);
    each(lanes, [&](int lane) {
        int step = distance[lane] & 31, segment = limits[lane] >> 8 & 31, first = lane & segment;
        int bound = first | (limits[lane] & 31 & ~segment);
        int from[] = {lane - step, lane + step, lane ^ step, first | (step & ~segment)};
        bool inside = in.number ? from[in.number] <= bound : from[0] >= bound;
        warp[in.operands[0]][lane] = values[inside ? from[in.number] : lane];
        warp[in.operands[1]][lane] = inside;
    });
}

static void define_operations() {
    floats<float>("f32"), floats<Flushed>("ftz"), floats<double>("f64");
#ifdef __FLT16_MAX__
    conversions<_Float16>("f16");
#endif
    integers<int8_t>("s8"), integers<int16_t>("s16"), integers<int32_t>("s32"),
        integers<int64_t>("s64");
    integers<uint8_t>("u8"), integers<uint16_t>("u16"), integers<uint32_t>("u32"),
        integers<u64>("u64");
    using T = u64;
    std::string suffix;
    OPERATION("mov", T, a);
    OPERATION("and", T, a & b);
    OPERATION("or", T, a | b);
    OPERATION("xor", T, a ^ b);
    OPERATION("selp", T, c ? a : b);
    // The two 32-bit halves a and b, shifted by c.
    OPERATION("shf.l.wrap", T, (b << 32 | uint32_t(a)) << (c & 31) >> 32);
    OPERATION("shf.r.wrap", T, uint32_t((b << 32 | uint32_t(a)) >> (c & 31)));
    OPERATION("prmt", T, [&] {
        u64 bytes = b << 32 | uint32_t(a), result = 0;
        for (int k = 0; k < 4; ++k) {
            int8_t byte = bytes >> 8 * (c >> 4 * k & 7);
            result |= u64(uint8_t(c >> 4 * k & 8 ? byte >> 7 : byte)) << 8 * k;
        }
        return result;
    }());
    operations["shfl"] = shuffle;
    operations["aligned"] = [](Warp& warp, Instruction& in, Lanes lanes) {
        each(lanes, [&](int lane) {
            if ((warp[in.operands[1]][lane] + in.number) % warp[in.operands[0]][lane])
                throw Fault{"a misaligned access"};
        });
    };
}
