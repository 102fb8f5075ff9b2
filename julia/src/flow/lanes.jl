# Arithmetic on several power flows at once. The equations are written for a number type `T`, which is
# `Float64` for Newton's method on one flow and `Lanes` for a chunk of flows in vector registers.

const WIDTH = 8

struct Lanes
    values::NTuple{WIDTH,Float64}
end

const Value = Union{Float64,Lanes}

"The `T` whose lanes are `f(1)`, `f(2)` and so on."
@inline gather(f::F, ::Type{Float64}) where {F} = f(1)
@eval @inline gather(f::F, ::Type{Lanes}) where {F} = Lanes(($((:(f($k)) for k in 1:WIDTH)...),))

@inline lane(x::Float64, ::Int) = x
@inline lane(x::Lanes, k::Int) = @inbounds x.values[k]

Base.convert(::Type{Lanes}, x::Float64) = gather(_ -> x, Lanes)

for operator in (:+, :-, :*, :/), (A, B) in ((Lanes, Lanes), (Lanes, Float64), (Float64, Lanes))
    results = (:($operator(lane(a, $k), lane(b, $k))) for k in 1:WIDTH)
    @eval @inline Base.$operator(a::$A, b::$B) = Lanes(($(results...),))
end

"a · b + c"
@inline madd(a::Float64, b::Float64, c::Float64) = muladd(a, b, c)
@eval @inline madd(a::Value, b::Value, c::Value) =
    Lanes(($((:(muladd(lane(a, $k), lane(b, $k), lane(c, $k))) for k in 1:WIDTH)...),))

"Without `sqrt`'s check of the sign, whose branch would keep the lanes apart."
@inline root(x::Float64) = Core.Intrinsics.sqrt_llvm(x)
@eval @inline root(x::Lanes) = Lanes(($((:(root(lane(x, $k))) for k in 1:WIDTH)...),))

"A complex number, or a bus's pair of equations. `Complex` would not inline its arithmetic for `Lanes`."
struct Phasor{T<:Value}
    re::T
    im::T
end

const Scalar = Phasor{Float64}

Phasor(z::ComplexF64) = Phasor(real(z), imag(z))
Base.complex(z::Scalar) = complex(z.re, z.im)
Base.zero(::Type{Phasor{T}}) where {T} = Phasor{T}(0.0, 0.0)
@inline Base.convert(::Type{Phasor{Lanes}}, z::Scalar) = Phasor{Lanes}(z.re, z.im)
@inline Base.conj(z::Scalar) = Phasor(z.re, -z.im)
@inline Base.:+(a::Phasor, b::Phasor) = Phasor(a.re + b.re, a.im + b.im)
@inline Base.:-(a::Phasor, b::Phasor) = Phasor(a.re - b.re, a.im - b.im)
@inline Base.:*(a::Phasor, x::Value) = Phasor(a.re * x, a.im * x)
@inline Base.:*(a::Phasor, b::Phasor) = Phasor(a.re * b.re - a.im * b.im, madd(a.re, b.im, a.im * b.re))

"Re(conj(a) · b)"
@inline inner(a::Phasor, b::Phasor) = madd(a.re, b.re, a.im * b.im)
@inline magnitude(z::Phasor) = root(inner(z, z))
@inline direction(z::Phasor) = z * (1.0 / magnitude(z))
@inline times_conjugate(a::Phasor, b::Phasor) = Phasor(inner(a, b), a.im * b.re - a.re * b.im)

"The current conj(power / v)."
@inline current_of(power::Phasor, v::Phasor) = times_conjugate(v, power) * (1.0 / inner(v, v))

"The real 2×2 matrix [a b; c d]."
struct Block
    a::Float64
    b::Float64
    c::Float64
    d::Float64
end

"Multiplication by a complex number."
@inline Block(y::Scalar) = Block(y.re, -y.im, y.im, y.re)

@inline Base.transpose(m::Block) = Block(m.a, m.c, m.b, m.d)
@inline Base.:-(m::Block) = Block(-m.a, -m.b, -m.c, -m.d)
@inline Base.:+(m::Block, n::Block) = Block(m.a + n.a, m.b + n.b, m.c + n.c, m.d + n.d)
@inline Base.:*(m::Block, n::Block) =
    Block(m.a * n.a + m.b * n.c, m.a * n.b + m.b * n.d, m.c * n.a + m.d * n.c, m.c * n.b + m.d * n.d)
@inline Base.:*(m::Block, z::Phasor) = Phasor(madd(m.a, z.re, m.b * z.im), madd(m.c, z.re, m.d * z.im))
@inline madd(m::Block, z::Phasor, sum::Phasor) =
    Phasor(madd(m.a, z.re, madd(m.b, z.im, sum.re)), madd(m.c, z.re, madd(m.d, z.im, sum.im)))

@inline function Base.inv(m::Block)
    scale = 1.0 / (m.a * m.d - m.b * m.c)
    return Block(m.d * scale, -m.b * scale, -m.c * scale, m.a * scale)
end
