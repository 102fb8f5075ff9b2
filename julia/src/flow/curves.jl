"A piecewise cubic. Each column of `pieces` is (x0, c3, c2, c1, c0), the cubic in x − x0 from x0 on."
struct Curve
    pieces::Matrix{Float64}
end

"The value and the first two derivatives. Beyond its ends a curve continues its end pieces."
function evaluate(curve::Curve, x::Float64)
    pieces = curve.pieces
    low, high = 1, size(pieces, 2)
    while low < high
        middle = (low + high + 1) >> 1
        low, high = pieces[1, middle] <= x ? (middle, high) : (low, middle - 1)
    end
    d, c3, c2, c1, c0 = x - pieces[1, low], pieces[2, low], pieces[3, low], pieces[4, low], pieces[5, low]
    return ((c3 * d + c2) * d + c1) * d + c0, (3c3 * d + 2c2) * d + c1, 6c3 * d + 2c2
end

value_at(curve::Curve, x::T) where {T<:Value} = gather(k -> evaluate(curve, lane(x, k))[1], T)
slope_at(curve::Curve, x::Float64) = evaluate(curve, x)[2]
curvature_at(curve::Curve, x::Float64) = evaluate(curve, x)[3]
