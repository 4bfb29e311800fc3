// The entry points that `kernels.py` calls, where their arguments are described. Each runs on the calling thread.
#include <cmath>
#include <new>

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

#include "passes.hpp"

namespace {

enum Status { DONE, NO_MEMORY, NOT_FINITE };

// Subnormal numbers are a hundred times slower on x86, so they count as zero, as they do in XLA.
struct NoSubnormals {
#if defined(__x86_64__)
    const unsigned before = _mm_getcsr();
    NoSubnormals() { _mm_setcsr(before | 0x8040); }
    ~NoSubnormals() { _mm_setcsr(before); }
#endif
};

// Calls work(T()) with the type of that many bytes.
template <class Work>
int in_precision(int64_t bytes, Work work) {
    [[maybe_unused]] NoSubnormals scope;
    try {
        return bytes == 4 ? work(float()) : work(double());
    } catch (const std::bad_alloc&) {
        return NO_MEMORY;
    }
}

template <class T>
int lanes_used(int64_t first, int64_t count) {
    return int(std::min<int64_t>(LANES<T>, count - first));
}

// A factor of ψ. It is zero only by rounding, and its logarithm and derivative must stay finite.
template <class V>
Complex<V> factor(const Complex<V>& head) {
    const V re = head.re + 1;
    return {(re == 0) & (head.im == 0) ? V{} + 1e-10f : re, head.im};
}

template <class T>
int heads(Forward<T>& pass, const int8_t* x, int64_t count, Complex<T>* out, bool of_flips) {
    const int width = pass.network.heads();
    for (int64_t first = 0; first < count; first += LANES<T>) {
        auto store = [&](int64_t row, const Features<T>& features) {
            for (int head = 0; head < width; head++)
                for (int lane = 0; lane < lanes_used<T>(first, count); lane++) {
                    const auto& value = features.h.back()[head];
                    out[(row * width + head) * count + first + lane] = {value.re[lane], value.im[lane]};
                }
        };
        pass.load(x + first * pass.network.n_sites, count - first);
        pass.evaluate();
        if (!of_flips) store(0, pass.kept);
        for (size_t k = 0; of_flips && k < pass.plan.cones.size(); k++) {
            pass.flip(pass.plan.cones[k]);
            store(k, pass.moved);
        }
    }
    return DONE;
}

// The change of log|ψ| from the kept heads to the moved ones.
template <class T>
Vector<T> log_ratio(const Forward<T>& pass, bool is_whole) {
    const auto &old = pass.kept.h.back(), &moved = pass.moved.h.back();
    Vector<T> total = is_whole ? moved[0].re - old[0].re : moved[0].re;
    for (size_t head = 1; head < old.size(); head++) {
        const auto after = is_whole ? moved[head] : old[head] + moved[head];
        const Vector<T> ratio = factor(after).norm() / factor(old[head]).norm();
        for (int lane = 0; lane < LANES<T>; lane++) total[lane] += std::log(ratio[lane]) / 2;
    }
    return total;
}

struct Sweeps {
    const int32_t* moves;
    const float* thresholds;
    int64_t count, size;
    bool exchange, is_even;
};

template <class T>
int walk(Forward<T>& pass, const int8_t* x, int64_t chains, const Sweeps& sweeps, int8_t* samples) {
    using V = Vector<T>;
    const int n_sites = pass.network.n_sites;
    auto& spins = pass.kept.h[0];
    bool is_finite = true;
    for (int64_t first = 0; first < chains; first += LANES<T>) {
        const int used = lanes_used<T>(first, chains);
        pass.load(x + first * n_sites, used);
        for (int64_t sweep = 0; sweep < sweeps.count; sweep++) {
            auto passes = [&](V change, int64_t step) {
                V threshold = V{} + T(INFINITY);
                for (int lane = 0; lane < used; lane++) {
                    const int64_t row = (first + lane) * sweeps.count + sweep;
                    threshold[lane] = sweeps.thresholds[row * (sweeps.size + 1) + step];
                    is_finite &= change[lane] < T(INFINITY);
                }
                return change > threshold;
            };
            pass.evaluate();  // anew for each sweep, so that rounding cannot build up
            passes(pass.kept.h.back()[0].re, 0);
            for (int64_t step = 0; step < sweeps.size; step++) {
                const Cone& cone = pass.plan.cones[sweeps.moves[sweep * sweeps.size + step]];
                if (cone.flipped.empty()) continue;
                pass.flip(cone);
                auto mask = passes(log_ratio(pass, false), step);
                if (sweeps.exchange) mask &= spins[cone.flipped[0]].re != spins[cone.flipped[1]].re;
                pass.accept(cone, mask);
            }
            if (!sweeps.exchange) {
                if (!sweeps.is_even) pass.evaluate_opposite();
                const auto mask = passes(sweeps.is_even ? V{} : log_ratio(pass, true), sweeps.size);
                for (auto& spin : spins) spin.re = mask ? -spin.re : spin.re;
            }
            for (int lane = 0; lane < used; lane++)
                for (int site = 0; site < n_sites; site++)
                    samples[((first + lane) * sweeps.count + sweep) * n_sites + site] = int8_t(spins[site].re[lane]);
        }
    }
    return is_finite ? DONE : NOT_FINITE;
}

// Weight k is scales[k] × parameter places[k], or constant if that is negative.
template <class T>
struct Ties {
    const int32_t* places;
    const Complex<T>*scales, *centre;
    int64_t columns;
};

template <class T>
int rows(Forward<T>& pass, const int8_t* x, int64_t count, const Complex<T>* a, const Ties<T>& ties, T* out,
         int64_t stride) {
    using C = Complex<Vector<T>>;
    Backward<T> backward(pass);
    const std::vector<Cone>& cones = pass.plan.cones;
    std::vector<C> seeds(pass.network.heads()), row(ties.columns);
    for (int64_t first = 0; first < count; first += LANES<T>) {
        const int used = lanes_used<T>(first, count);
        pass.load(x + first * pass.network.n_sites, used);
        pass.evaluate();
        backward.clear();
        C u{};
        for (size_t k = 0; k < cones.size(); k++) {
            C term{};
            for (int lane = 0; lane < used; lane++) {
                const Complex<T>& value = a[(first + lane) * cones.size() + k];
                term.re[lane] = value.re, term.im[lane] = value.im;
            }
            u += seeds[0] = term;
            const bool is_flip = !cones[k].flipped.empty();
            if (is_flip) pass.flip(cones[k]);
            for (size_t head = 1; head < seeds.size(); head++) {
                const C f = factor(pass.kept.h.back()[head] + (is_flip ? pass.moved.h.back()[head] : C{}));
                seeds[head] = term * C{f.re / f.norm(), -f.im / f.norm()};
            }
            is_flip ? backward.add_flip(cones[k], seeds.data()) : backward.add_unflipped(seeds.data());
        }
        backward.finish();

        for (int64_t column = 0; column < ties.columns; column++) row[column] = C{} - u * ties.centre[column];
        for (int k = 0; k < pass.network.n_weights; k++)
            if (ties.places[k] >= 0) row[ties.places[k]] += backward.gradient[k] * ties.scales[k];
        for (int64_t column = 0; column < ties.columns; column++)
            for (int lane = 0; lane < used; lane++) {
                out[2 * column * stride + first + lane] = row[column].re[lane];
                out[(2 * column + 1) * stride + first + lane] = row[column].im[lane];
            }
    }
    return DONE;
}

// Reads the numbers that `kernels.py` has laid one after another.
struct Reader {
    const int32_t* next;

    int number() { return *next++; }

    // Rows of sites, which are padded with `n_sites`.
    std::vector<std::vector<int>> site_lists(int n_sites) {
        std::vector<std::vector<int>> lists(number());
        const int longest = number();
        for (auto& list : lists)
            for (int k = 0; k < longest; k++)
                if (const int site = number(); site < n_sites) list.push_back(site);
        return lists;
    }

    Network network(const double* coefficients) {
        Network found{number(), 0, {}, {}, {}};
        for (int depth = number(), below = found.n_sites; depth > 0; depth--) {
            Layer layer{number(), number(), number(), number(), number() != 0, found.n_weights, 0, {}, {}};
            const int terms = number(), neighbours = number();
            layer.bias = layer.kernel + layer.taps * layer.before * layer.after;
            found.n_weights = layer.bias + layer.sites * layer.after;
            layer.activation.assign(coefficients, coefficients + terms);
            coefficients += terms;
            layer.readers.resize(below);
            for (int k = 0; k < layer.sites * neighbours; k++)
                if (const int source = number(), tap = number(); source >= 0)
                    layer.readers[source].push_back({k / neighbours, tap});
            below = layer.sites;
            found.layers.push_back(std::move(layer));
        }
        found.strings = site_lists(found.n_sites);
        found.strings_at.resize(found.n_sites);
        for (size_t string = 0; string < found.strings.size(); string++)
            for (int site : found.strings[string]) found.strings_at[site].push_back(int(string));
        found.n_weights += int(found.strings.size());
        return found;
    }
};

}  // namespace

#pragma GCC visibility push(default)
extern "C" {

// How many of the builds above the plainest one this processor can run. See `variants` in build.py.
int cpu_level() {
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? 2 : 1;
#endif
    return 0;
}

int new_plan(const int32_t* numbers, const double* coefficients, int64_t for_derivatives, Plan** out) {
    return in_precision(8, [&](auto) {
        Reader reader{numbers};
        const Network network = reader.network(coefficients);
        Plan plan{network, Cone(network, Cone::range(network.n_sites), true, for_derivatives), {}};
        for (const auto& flipped : reader.site_lists(network.n_sites))
            plan.cones.emplace_back(network, flipped, false, for_derivatives);
        *out = new Plan(std::move(plan));
        return DONE;
    });
}

int free_plan(Plan* plan) {
    delete plan;
    return DONE;
}

int compute_heads(const Plan* plan, int64_t bytes, const void* weights, const int8_t* x, int64_t count,
                  int64_t of_flips, void* out) {
    return in_precision(bytes, [&](auto real) {
        using Number = Complex<decltype(real)>;
        Forward pass(*plan, static_cast<const Number*>(weights));
        return heads(pass, x, count, static_cast<Number*>(out), of_flips);
    });
}

int compute_walk(const Plan* plan, int64_t bytes, const void* weights, const int8_t* x, int64_t chains,
                 const int32_t* moves, const float* thresholds, int64_t sweeps, int64_t size, int64_t exchange,
                 int64_t is_even, int8_t* samples) {
    return in_precision(bytes, [&](auto real) {
        Forward pass(*plan, static_cast<const Complex<decltype(real)>*>(weights));
        return walk(pass, x, chains, {moves, thresholds, sweeps, size, exchange != 0, is_even != 0}, samples);
    });
}

int compute_rows(const Plan* plan, int64_t bytes, const void* weights, const int8_t* x, int64_t count, const void* a,
                 const int32_t* places, const void* scales, const void* centre, int64_t columns, void* out,
                 int64_t stride) {
    return in_precision(bytes, [&](auto real) {
        using T = decltype(real);
        auto numbers = [](const void* array) { return static_cast<const Complex<T>*>(array); };
        Forward pass(*plan, numbers(weights));
        const Ties<T> ties{places, numbers(scales), numbers(centre), columns};
        return rows(pass, x, count, numbers(a), ties, static_cast<T*>(out), stride);
    });
}
}
#pragma GCC visibility pop
