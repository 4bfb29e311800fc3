// The forward and the backward pass through a cone, for one vector of samples.
#pragma once

#include <cstdint>
#include <utility>

#include "cone.hpp"

// For each layer, (slot, channel) before and after the activation. The spins are h[0], and layer l makes h[l + 1].
template <class T>
struct Features {
    std::vector<std::vector<Complex<Vector<T>>>> z, h;

    explicit Features(const Network& network) : h(1) {
        h[0].resize(network.n_sites);
        for (const Layer& layer : network.layers) {
            z.emplace_back(layer.sites * layer.after);
            h.emplace_back(layer.sites * layer.after);
        }
    }

    void clear() {
        for (auto* arrays : {&z, &h})
            for (auto& array : *arrays) std::fill(array.begin(), array.end(), Complex<Vector<T>>{});
    }
};

// `kept` has the layers of the samples. After `flip`, `moved` has the new z and the change of h within the cone.
// The heads are the last h, and the first of them includes the Z strings.
template <class T>
class Forward {
public:
    using V = Vector<T>;
    using C = Complex<V>;

    const Plan& plan;
    const Network& network;
    const Complex<T>* const weights;
    Features<T> kept, moved;

    Forward(const Plan& shared, const Complex<T>* values)
        : plan(shared), network(shared.network), weights(values), kept(network), moved(network) {
        for (const Layer& layer : network.layers) activations.emplace_back(layer.activation);
    }

    // Lanes beyond `count` repeat the last sample.
    void load(const int8_t* x, int64_t count) {
        for (int lane = 0; lane < LANES<T>; lane++) {
            const int8_t* spins = x + std::min<int64_t>(lane, count - 1) * network.n_sites;
            for (int site = 0; site < network.n_sites; site++) kept.h[0][site].re[lane] = spins[site];
        }
    }

    void evaluate() { propagate(plan.whole, kept); }

    // The whole network at −x, in `moved`.
    void evaluate_opposite() {
        for (int site = 0; site < network.n_sites; site++) moved.h[0][site] = C{} - kept.h[0][site];
        propagate(plan.whole, moved);
    }

    void flip(const Cone& cone) {
        for (size_t k = 0; k < cone.flipped.size(); k++) moved.h[0][k] = {T(-2) * kept.h[0][cone.flipped[k]].re, V{}};
        propagate(cone, moved);
    }

    // Keep the last flip in the lanes of the mask.
    template <class Mask>
    void accept(const Cone& cone, Mask mask) {
        auto chosen = [&](const C& yes, const C& no) { return C{mask ? yes.re : no.re, mask ? yes.im : no.im}; };
        for (size_t k = 0; k < cone.flipped.size(); k++) kept.h[0][cone.flipped[k]] += chosen(moved.h[0][k], C{});
        for (size_t l = 0; l < network.layers.size(); l++) {
            const int width = network.layers[l].after;
            const C *z = moved.z[l].data(), *change = moved.h[l + 1].data();
            for (int site : cone.layers[l].sites) {
                C *old_z = &kept.z[l][site * width], *old_h = &kept.h[l + 1][site * width];
                for (int c = 0; c < width; c++) {
                    old_z[c] = chosen(*z++, old_z[c]);
                    old_h[c] += chosen(*change++, C{});
                }
            }
        }
    }

    // What a Z string adds to the first head, for each unit of its weight. `spins` are those before any flip.
    V string_change(const Cone& cone, int string, const std::vector<C>& spins) const {
        V product = V{} + T(cone.is_whole ? 1 : -2);
        for (int site : network.strings[string]) product *= spins[site].re;
        return product;
    }

private:
    std::vector<Polynomial<T>> activations;

    void propagate(const Cone& cone, Features<T>& out) {
        for (size_t l = 0; l < network.layers.size(); l++) {
            convolve(cone, l, out);
            if (!network.layers[l].activation.empty()) activate(cone, l, out);
        }
        C total{};
        for (int string : cone.strings) {
            const V change = string_change(cone, string, cone.is_whole ? out.h[0] : kept.h[0]);
            const Complex<T> weight = weights[network.first_string() + string];
            total += C{change * weight.re, change * weight.im};
        }
        out.h.back()[0] += total;
    }

    void convolve(const Cone& cone, size_t l, Features<T>& out) {
        const Layer& layer = network.layers[l];
        const Reach& reach = cone.layers[l];
        // The heads sum their change by itself, as a difference of two large heads would lose digits.
        const bool is_heads = layer.activation.empty();
        C* sums = (is_heads ? out.h[l + 1] : out.z[l]).data();
        const C* first = is_heads || cone.is_whole ? nullptr : kept.z[l].data();
        auto place = [sums, first, sites = reach.sites.data(), width = layer.after](size_t slot) {
            return std::pair(sums + slot * width, first ? first + sites[slot] * width : nullptr);
        };
        sum_products(reach.by_output, place, out.h[l].data(), weights + layer.kernel, layer.before, layer.after);
        if (cone.is_whole)
            for (int k = 0; k < layer.sites * layer.after; k++) sums[k] = sums[k] + weights[layer.bias + k];
    }

    void activate(const Cone& cone, size_t l, Features<T>& out) {
        const Reach& reach = cone.layers[l];
        const int width = network.layers[l].after;
        C* h = out.h[l + 1].data();
        activations[l](out.z[l].data(), h, reach.sites.size() * width);
        for (size_t slot = 0; slot < reach.slot_below.size(); slot++)
            for (int c = 0, below = reach.slot_below[slot]; c < width; c++) {
                if (below >= 0) h[slot * width + c] += out.h[l][below * width + c];
                if (!cone.is_whole) h[slot * width + c] += kept.h[l][reach.sites[slot] * width + c];
            }
        if (cone.is_whole) return;
        for (int site : reach.sites) {
            const C* old = &kept.h[l + 1][site * width];
            for (int c = 0; c < width; c++) *h++ -= old[c];
        }
    }
};

// The derivative of Σ over flips of seed × heads. Each flip goes back through its cone alone, and leaves in `owed`
// what it needs of the kept layers. One pass through the whole lattice then serves all of them.
template <class T>
class Backward {
public:
    using C = Complex<Vector<T>>;

    std::vector<C> gradient;  // for each weight

    explicit Backward(const Forward<T>& pass)
        : forward(pass), network(pass.network), owed(network), signals(network), transposed(network.n_weights) {
        for (const Layer& layer : network.layers) {
            std::vector<double> slope;
            for (size_t k = 1; k < layer.activation.size(); k++) slope.push_back(k * layer.activation[k]);
            slopes.emplace_back(slope);
            for (int tap = 0; tap < layer.taps; tap++)
                for (int i = 0, at = layer.kernel + tap * layer.before * layer.after; i < layer.before; i++)
                    for (int o = 0; o < layer.after; o++)
                        transposed[at + o * layer.before + i] = forward.weights[at + i * layer.after + o];
        }
    }

    void clear() {
        owed.clear();
        gradient.assign(network.n_weights, C{});
    }

    // Follows `forward.flip(cone)`.
    void add_flip(const Cone& cone, const C* seeds) {
        add_unflipped(seeds);
        std::copy(seeds, seeds + network.heads(), signals.h.back().begin());
        propagate(cone, forward.moved);
    }

    void add_unflipped(const C* seeds) {
        for (int head = 0; head < network.heads(); head++) owed.h.back()[head] += seeds[head];
    }

    void finish() {
        signals.h.back() = owed.h.back();
        propagate(forward.plan.whole, forward.kept);
    }

private:
    const Forward<T>& forward;
    const Network& network;
    Features<T> owed, signals;  // derivatives by the kept layers, and by those of the cone
    std::vector<Complex<T>> transposed;
    std::vector<Polynomial<T>> slopes;

    void propagate(const Cone& cone, const Features<T>& values) {
        const C seed = signals.h.back()[0];
        for (int string : cone.strings) {
            const Vector<T> change = forward.string_change(cone, string, forward.kept.h[0]);
            gradient[network.first_string() + string] += C{change * seed.re, change * seed.im};
        }
        for (size_t l = network.layers.size(); l-- > 0;) {
            const Layer& layer = network.layers[l];
            if (layer.activation.empty())
                signals.z[l] = signals.h[l + 1];
            else
                through_activation(cone, l, values);
            if (cone.is_whole) std::copy(signals.z[l].begin(), signals.z[l].end(), gradient.begin() + layer.bias);
            to_kernel(cone.layers[l], l, values);
            if (l > 0) to_layer_below(cone, l);
        }
    }

    void through_activation(const Cone& cone, size_t l, const Features<T>& values) {
        const std::vector<int>& sites = cone.layers[l].sites;
        const int width = network.layers[l].after;
        C* by_z = signals.z[l].data();
        const C* by_h = signals.h[l + 1].data();
        slopes[l](values.z[l].data(), by_z, sites.size() * width);
        for (int site : sites)
            for (int k = site * width; k < (site + 1) * width; k++, by_z++, by_h++) {
                *by_z = *by_z * *by_h;
                if (cone.is_whole) {
                    *by_z += owed.z[l][k];
                } else {
                    owed.z[l][k] += *by_z;
                    owed.h[l + 1][k] -= *by_h;
                }
            }
    }

    void to_kernel(const Reach& reach, size_t l, const Features<T>& values) {
        const Layer& layer = network.layers[l];
        for (int i = 0; i < layer.before; i++) {
            C* row = &gradient[layer.kernel + i * layer.after];
            auto place = [row, step = layer.before * layer.after](size_t tap) {
                return std::pair<C*, const C*>(row + tap * step, row + tap * step);
            };
            sum_products(reach.by_tap, place, values.h[l].data() + i, signals.z[l].data(), 1, layer.after);
        }
    }

    void to_layer_below(const Cone& cone, size_t l) {
        const Layer& layer = network.layers[l];
        const Reach& reach = cone.layers[l];
        const int width = layer.before;
        C* sums = signals.h[l].data();
        auto place = [sums, first = cone.is_whole ? owed.h[l].data() : nullptr, width](size_t slot) {
            return std::pair<C*, const C*>(sums + slot * width, first ? first + slot * width : nullptr);
        };
        sum_products(reach.by_input, place, signals.z[l].data(), &transposed[layer.kernel], layer.after, width);
        for (size_t slot = 0; slot < reach.slot_below.size(); slot++)
            for (int c = 0, below = reach.slot_below[slot]; c < width; c++) {
                const C& by_h = signals.h[l + 1][slot * width + c];
                if (below >= 0) sums[below * width + c] += by_h;
                if (!cone.is_whole) owed.h[l][reach.sites[slot] * width + c] += by_h;
            }
    }
};
