// Complex arithmetic on vectors with one sample in each lane. All lanes do the same work, so nothing is gathered.
#pragma once

#include <algorithm>
#include <cstddef>
#include <vector>

#if defined(__AVX512F__)
constexpr int VECTOR_BYTES = 64, WIDEST_BLOCK = 8;
#elif defined(__AVX2__)
constexpr int VECTOR_BYTES = 32, WIDEST_BLOCK = 5;  // as many sums as 16 registers hold
#else  // NEON, or SSE2
constexpr int VECTOR_BYTES = 16, WIDEST_BLOCK = 5;
#endif

template <class T>
struct VectorOf {
    typedef T type __attribute__((vector_size(VECTOR_BYTES)));
};
template <class T>
using Vector = typename VectorOf<T>::type;
template <class T>
constexpr int LANES = VECTOR_BYTES / sizeof(T);

// Of scalars, where it has the layout of NumPy's complex numbers, or of vectors.
template <class A>
struct Complex {
    A re, im;

    template <class B>
    Complex operator+(const Complex<B>& b) const { return {re + b.re, im + b.im}; }
    template <class B>
    Complex operator-(const Complex<B>& b) const { return {re - b.re, im - b.im}; }
    template <class B>
    Complex operator*(const Complex<B>& b) const { return {re * b.re - im * b.im, re * b.im + im * b.re}; }
    Complex& operator+=(const Complex& b) { return *this = *this + b; }
    Complex& operator-=(const Complex& b) { return *this = *this - b; }
    A norm() const { return re * re + im * im; }
};

// An even or odd polynomial is evaluated in z², at half the cost.
template <class T>
class Polynomial {
public:
    explicit Polynomial(const std::vector<double>& coefficients) {
        bool has[2] = {false, false};
        for (size_t k = 0; k < coefficients.size(); k++) has[k % 2] |= coefficients[k] != 0;
        in_squares = !(has[0] && has[1]);
        is_odd = has[1] && !has[0];
        for (size_t k = is_odd; k < coefficients.size(); k += 1 + in_squares) terms.push_back(T(coefficients[k]));
        if (terms.size() < 2) terms.resize(2);
        std::reverse(terms.begin(), terms.end());
    }

    // Several values at once, as each is one long chain of dependent products.
    void operator()(const Complex<Vector<T>>* z, Complex<Vector<T>>* values, size_t count) const {
        size_t k = 0;
        for (; k + 4 <= count; k += 4) horner<4>(z + k, values + k);
        for (; k < count; k++) horner<1>(z + k, values + k);
    }

private:
    std::vector<T> terms;  // the highest first
    bool in_squares, is_odd;

    template <int N>
    void horner(const Complex<Vector<T>>* z, Complex<Vector<T>>* values) const {
        Complex<Vector<T>> w[N], sum[N];
#pragma GCC unroll 4
        for (int n = 0; n < N; n++) {
            w[n] = in_squares ? z[n] * z[n] : z[n];
            sum[n] = {w[n].re * terms[0] + terms[1], w[n].im * terms[0]};
        }
        for (size_t k = 2; k < terms.size(); k++)
#pragma GCC unroll 4
            for (int n = 0; n < N; n++)
                sum[n] = {sum[n].re * w[n].re + (terms[k] - sum[n].im * w[n].im),
                          sum[n].re * w[n].im + sum[n].im * w[n].re};
#pragma GCC unroll 4
        for (int n = 0; n < N; n++) values[n] = is_odd ? sum[n] * z[n] : sum[n];
    }
};

struct Pair {
    int left, right;
};

// The pairs of row r are those from starts[r] to starts[r + 1].
struct Rows {
    std::vector<int> starts;
    std::vector<Pair> pairs;
};

// sums[n] = first[n] + Σ over pairs and i of left[pair.left + i] × right[pair.right + i × stride + n], for n < N.
template <int N, class V, class R>
inline void sum_block(Complex<V>* sums, const Complex<V>* first, const Complex<V>* left, const Complex<R>* right,
                      const Pair* pair, const Pair* end, int inner, int stride) {
    constexpr bool is_narrow = N <= 3;  // too few sums to hide the latency of a product, so each is split in two
    Complex<V> main[N], spare[N];
#pragma GCC unroll 8
    for (int n = 0; n < N; n++) main[n] = first ? first[n] : Complex<V>{}, spare[n] = Complex<V>{};
    for (; pair != end; pair++) {
        const Complex<V>*a = left + pair->left, *last = a + inner;
        const Complex<R>* b = right + pair->right;
        do {
#pragma GCC unroll 8
            for (int n = 0; n < N; n++) {
                Complex<V>& second = is_narrow ? spare[n] : main[n];
                main[n].re += a->re * b[n].re;
                main[n].im += a->re * b[n].im;
                second.re -= a->im * b[n].im;
                second.im += a->im * b[n].re;
            }
            b += stride;
        } while (++a != last);
    }
#pragma GCC unroll 8
    for (int n = 0; n < N; n++) sums[n] = is_narrow ? main[n] + spare[n] : main[n];
}

// `sum_block` for each row, on `width` columns from `column` on. `place(row)` gives its `sums` and its `first`.
template <int N = WIDEST_BLOCK, class V, class R, class Place>
void sum_columns(const Rows& rows, const Place& place, const Complex<V>* left, const Complex<R>* right, int inner,
                 int stride, int column, int width) {
    if constexpr (N > 1)
        if (width < N) return sum_columns<N - 1>(rows, place, left, right, inner, stride, column, width);
    const Pair* pairs = rows.pairs.data();
    for (size_t row = 0; row + 1 < rows.starts.size(); row++) {
        const auto [sums, first] = place(row);
        sum_block<N>(sums + column, first ? first + column : nullptr, left, right + column, pairs + rows.starts[row],
                     pairs + rows.starts[row + 1], inner, stride);
    }
}

// The one product behind a convolution, its transpose and its derivative, in blocks that fit the registers.
template <class V, class R, class Place>
void sum_products(const Rows& rows, const Place& place, const Complex<V>* left, const Complex<R>* right, int inner,
                  int width) {
    const int blocks = (width + WIDEST_BLOCK - 1) / WIDEST_BLOCK, size = (width + blocks - 1) / blocks;
    for (int column = 0; column < width; column += size)
        sum_columns(rows, place, left, right, inner, width, column, std::min(size, width - column));
}
