// The shape of a network, and the sites of each layer that some flipped spins can reach.
#pragma once

#include <numeric>
#include <vector>

#include "lanes.hpp"

// Weights lie in one array: for each layer its kernel (taps, before, after) and its bias (sites, after), and then
// one weight for each Z string.
struct Layer {
    int sites, before, after, taps;
    bool is_residual;
    int kernel, bias;                       // where they start among the weights
    std::vector<double> activation;         // the coefficients of a polynomial; none for the heads
    std::vector<std::vector<Pair>> readers;  // for each site below: (site, tap)
};

struct Network {
    int n_sites, n_weights = 0;
    std::vector<Layer> layers;  // the last has one site, whose channels are the heads
    std::vector<std::vector<int>> strings, strings_at;

    int heads() const { return layers.back().after; }
    int first_string() const { return n_weights - int(strings.size()); }
};

// The part of one layer that changes. Its values are packed in slots, in the order of `sites`.
struct Reach {
    std::vector<int> sites;
    std::vector<int> slot_below;  // of the same site, or −1; for a residual layer
    Rows by_output, by_input, by_tap;  // the same links, grouped for each of the three products
};

struct Cone {
    bool is_whole;
    std::vector<int> flipped;
    std::vector<Reach> layers;
    std::vector<int> strings;  // those that change their sign

    // With `is_whole`, everything: a whole evaluation is the change from an empty lattice.
    Cone(const Network& network, const std::vector<int>& spins, bool whole, bool for_derivatives)
        : is_whole(whole), flipped(spins) {
        for (const Layer& layer : network.layers)
            layers.push_back(reach(layer, layers.empty() ? flipped : layers.back().sites, for_derivatives));
        if (is_whole) {
            strings = range(network.strings.size());
            return;
        }
        std::vector<int> touched;
        for (int site : flipped)
            for (int string : network.strings_at[site]) touched.push_back(string);
        std::sort(touched.begin(), touched.end());
        for (int string : touched)
            if (!strings.empty() && strings.back() == string)
                strings.pop_back();  // two flips leave its sign
            else
                strings.push_back(string);
    }

    static std::vector<int> range(size_t count) {
        std::vector<int> numbers(count);
        std::iota(numbers.begin(), numbers.end(), 0);
        return numbers;
    }

private:
    struct Link {
        int input, output, tap;  // the first two are slots
    };

    template <class RowOf, class PairOf>
    static Rows grouped(const std::vector<Link>& links, size_t count, RowOf row_of, PairOf pair_of) {
        Rows rows{std::vector<int>(count + 1), std::vector<Pair>(links.size())};
        for (const Link& link : links) rows.starts[row_of(link) + 1]++;
        std::partial_sum(rows.starts.begin(), rows.starts.end(), rows.starts.begin());
        std::vector<int> next = rows.starts;
        for (const Link& link : links) rows.pairs[next[row_of(link)]++] = pair_of(link);
        return rows;
    }

    Reach reach(const Layer& layer, const std::vector<int>& below, bool for_derivatives) const {
        Reach found;
        std::vector<int>& sites = found.sites;
        if (is_whole || layer.activation.empty()) {
            sites = range(layer.sites);
        } else {
            if (layer.is_residual) sites = below;
            for (int source : below)
                for (const Pair& reader : layer.readers[source]) sites.push_back(reader.left);
            std::sort(sites.begin(), sites.end());
            sites.erase(std::unique(sites.begin(), sites.end()), sites.end());
            sites.shrink_to_fit();
        }
        auto slot = [&](int site) { return int(std::lower_bound(sites.begin(), sites.end(), site) - sites.begin()); };

        std::vector<Link> links;
        if (layer.is_residual) found.slot_below.assign(sites.size(), -1);
        for (int input = 0; input < int(below.size()); input++) {
            for (const auto& [site, tap] : layer.readers[below[input]]) links.push_back({input, slot(site), tap});
            if (layer.is_residual) found.slot_below[slot(below[input])] = input;
        }
        const int before = layer.before, after = layer.after, matrix = before * after;
        found.by_output = grouped(links, sites.size(), [](Link l) { return l.output; },
                                  [&](Link l) { return Pair{l.input * before, l.tap * matrix}; });
        if (!for_derivatives) return found;
        found.by_input = grouped(links, below.size(), [](Link l) { return l.input; },
                                 [&](Link l) { return Pair{l.output * after, l.tap * matrix}; });
        found.by_tap = grouped(links, layer.taps, [](Link l) { return l.tap; },
                               [&](Link l) { return Pair{l.input * before, l.output * after}; });
        return found;
    }
};

// A network with the cones of some sets of flips. It does not change, so all threads share it.
struct Plan {
    Network network;
    Cone whole;
    std::vector<Cone> cones;
};
