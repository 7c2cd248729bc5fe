// The best moves of nodes with short rows.
//
// A group of rows of similar length is summed side by side, one row in each lane of a vector. Each
// entry is compared with the others of its row, which needs no table and no unpredictable branch.
// Each step runs over a batch of several groups, so that its cache misses overlap.

#pragma once

#include "scorer.h"

template <class Scorer>
class ShortRows {
    using Sum = typename Scorer::Sum;
    using Lanes = typename Scorer::Lanes;
    static constexpr int WIDTH = Scorer::WIDTH;
    static constexpr int LANES = Scorer::LANES;
    static constexpr Kind KIND = Scorer::KIND;
    static constexpr Sum BARRED = Scorer::BARRED;

public:
    // Origin of these: set by hand on the benchmark graphs. They change no label.
    static constexpr int LONGEST = 31;
    static constexpr int ROWS_AHEAD = 16;
    static constexpr int BATCH_GROUPS = 32;
    static constexpr int BATCH_ENTRIES = 1024;

    explicit ShortRows(const Scorer& scorer) : scorer_(scorer) {}

    // Visits nodes that are sorted by length, and followed by ROWS_AHEAD + LANES more that are only
    // fetched. Writes their moves from `next` on, and returns the end of those.
    Move* visit(const int* nodes, const int* end, Move* next) {
        for (int ahead = 0; ahead < ROWS_AHEAD; ++ahead) fetch_row(nodes[ahead]);
        while (nodes < end) {
            int groups = copy_batch(nodes, end);
            for (int group = 0; group < groups; ++group) sum_links(group);
            score_favourites(groups * LANES);
            score_rivals(groups);
            for (int at = 0; at < groups * LANES && nodes < end; ++at, ++nodes) {
                Choice best{scores_[at], ranks_[at]};
                next = scorer_.propose(next, *nodes, (int)homes_[at], staying_[at], best);
            }
        }
        return next;
    }

private:
    static constexpr int NODE_ROOM = BATCH_GROUPS * LANES;
    static constexpr int ENTRY_ROOM = BATCH_ENTRIES + LONGEST * LANES;

    struct Group {
        int start;   // in the batch's arrays of entries
        int length;  // of the longest row
    };

    // Masses or pulls in columns, so that the compiler turns loops over them into vector code.
    template <class Pair, int ROWS>
    struct Columns {
        double values[WIDTH][ROWS];

        INLINE void put(int row, Pair pair) {
            values[0][row] = pair.first;
            if (WIDTH == 2) values[WIDTH - 1][row] = pair.second;
        }
        INLINE Pair get(int row) const {
            return {values[0][row], WIDTH == 2 ? values[WIDTH - 1][row] : 0.0};
        }
    };

    INLINE static Lanes& lanes_at(Sum* sums, int place) { return *(Lanes*)(sums + place); }

    INLINE void fetch_row(int node) const {
        const Level& level = scorer_.level;
        i64 start = level.starts[node];
        i64 end = level.ends[node];
        prefetch(level.targets.data + start);
        prefetch(level.targets.data + end);
        if (!scorer_.has_weights()) return;
        prefetch(level.weights.data + start);
        prefetch(level.weights.data + (start + end) / 2);
        prefetch(level.weights.data + end);
    }

    // Copies as many groups as fit, and returns their number.
    int copy_batch(const int* nodes, const int* end) {
        int group = 0;
        for (int used = 0; nodes < end && group < BATCH_GROUPS && used < BATCH_ENTRIES; ++group) {
            int count = (int)std::min<i64>(LANES, end - nodes);
            groups_[group] = {used, scorer_.length_of(nodes[count - 1])};
            copy_group(group, nodes, count);
            used += groups_[group].length * LANES;
            nodes += count;
        }
        return group;
    }

    // Each lane takes as many entries as the longest row has. Spare lanes repeat the last node.
    INLINE void copy_group(int group, const int* nodes, int count) {
        const Level& level = scorer_.level;
        const int length = groups_[group].length;
        i64 starts[LANES];
        i64 latest_start = 0;
        for (int lane = 0, at = group * LANES; lane < LANES; ++lane, ++at) {
            fetch_row(nodes[ROWS_AHEAD + lane]);
            int node = nodes[std::min(lane, count - 1)];
            nodes_[at] = node;
            homes_[at] = scorer_.moves.labels[node];
            lengths_[at] = scorer_.length_of(node);
            starts[lane] = level.starts[node];
            latest_start = std::max(latest_start, starts[lane]);
        }
        auto copy = [&](auto entry_of, auto weight_of) {
            for (int step = 0, at = groups_[group].start; step < length; ++step, at += LANES) {
#pragma GCC unroll 8
                for (int lane = 0; lane < LANES; ++lane) {
                    i64 entry = entry_of(starts[lane] + step);
                    int target = scalar(level.targets[entry]);
                    targets_[at + lane] = target;
                    options_[at + lane] = scalar(scorer_.label_of(target));
                    if (KIND != UNIFORM) weights_[at + lane] = scorer_.as_sum(weight_of(entry));
                }
            }
        };
        bool is_within_level = latest_start + length <= level.targets.size;
        if (is_within_level && (KIND == UNIFORM || scorer_.has_weights())) {
            copy([](i64 entry) { return entry; }, [&](i64 entry) { return level.weights[entry]; });
        } else {
            copy([&](i64 entry) { return std::min(entry, level.targets.size - 1); },
                 [&](i64 entry) { return level.weight(entry); });
        }
    }

    // Finds the links to each node's home and to each entry's community, and each node's favourite.
    void sum_links(int group) {
        const auto [start, length] = groups_[group];
        const Lanes* targets = &lanes_at(targets_, start);
        const Lanes* weights = &lanes_at(weights_, start);
        Lanes* options = &lanes_at(options_, start);
        const Lanes nodes = lanes_at(nodes_, group * LANES);
        const Lanes homes = lanes_at(homes_, group * LANES);
        const Lanes lengths = lanes_at(lengths_, group * LANES);
        // Loops, and entries beyond a row's end, count for nothing and name the home.
        Lanes home_links{};
        for (int at = 0; at < length; ++at) {
            Lanes counts = (lengths > at) & (targets[at] != nodes);
            if (KIND == GENERAL) counts &= targets[at] != ~nodes;
            Lanes is_home = counts & (options[at] == homes);
            home_links += KIND == UNIFORM ? -is_home : is_home & weights[at];
            options[at] = counts ? options[at] : homes;
        }
        const Lanes barred = Lanes{} + BARRED;
        const Lanes rank_masks = nodes & -(Sum)scorer_.sweep.prefers_near_ids;
        Lanes most = barred;
        Lanes least_ranks = homes ^ rank_masks;
        for (int at = 0; at < length; ++at) {
            Lanes links{};
            // With positive weights, a community's last entry has the whole sum and outdoes the
            // others.
            int end = KIND == GENERAL ? length : at + 1;
#pragma GCC unroll 4
            for (int other = 0; other < end; ++other) {
                Lanes is_alike = options[other] == options[at];
                links += KIND == UNIFORM ? -is_alike : is_alike & weights[other];
            }
            Lanes is_barred = options[at] == homes;
            if (KIND == GENERAL) is_barred |= targets[at] < 0;
            links = is_barred ? barred : links;
            lanes_at(links_, start + at * LANES) = links;
            Lanes ranks = options[at] ^ rank_masks;
            Lanes leads = links > most + (ranks < least_ranks);  // A lower rank wins a draw.
            most = leads ? links : most;
            least_ranks = leads ? ranks : least_ranks;
        }
        lanes_at(home_links_, group * LANES) = home_links;
        lanes_at(most_links_, group * LANES) = most;
        lanes_at(favourites_, group * LANES) = least_ranks ^ rank_masks;
    }

    void score_favourites(int count) {
        Columns<Masses, NODE_ROOM> masses, others, totals;
        for (int at = 0; at < count; ++at) {
            masses.put(at, scorer_.masses_of((int)nodes_[at]));
            others.put(at, scorer_.others_in((int)homes_[at], (int)nodes_[at]));
            totals.put(at, scorer_.totals_of((int)favourites_[at]));
        }
        for (int at = 0; scorer_.has_limits && at < count; ++at) {
            bool is_allowed = scorer_.may_join((int)nodes_[at], (int)favourites_[at]);
            most_links_[at] = is_allowed ? most_links_[at] : BARRED;
        }
        for (int at = 0; at < count; ++at) {
            Pull pull = Pull::of(scorer_.sweep, WIDTH, masses.get(at));
            pulls_.put(at, pull);
            staying_[at] = scorer_.real(home_links_[at]) - pull.penalty(WIDTH, others.get(at));
            scores_[at] = scorer_.score_of(pull, most_links_[at], totals.get(at));
            ranks_[at] = rank_of(scorer_.sweep, (int)nodes_[at], (int)favourites_[at]);
            too_few_[at] =
                scorer_.too_few_for_rivals(pull, staying_[at], most_links_[at], scores_[at]);
        }
    }

    // Moves the vectors of entries that hold a rival to the front, and returns their number.
    // `first_nodes` gets the place of each one's group among the nodes.
    int gather_rivals(int groups, int* first_nodes) {
        int count = 0;
        for (int group = 0; group < groups; ++group) {
            const auto [start, length] = groups_[group];
            const Lanes too_few = lanes_at(too_few_, group * LANES);
            const Lanes favourites = lanes_at(favourites_, group * LANES);
            for (int at = start; at < start + length * LANES; at += LANES) {
                Lanes links = lanes_at(links_, at);
                Lanes options = lanes_at(options_, at);
                Lanes is_rival = (links > too_few) & (options != favourites);
                // The other lanes will read the favourite's total, which is in the cache.
                lanes_at(options_, count * LANES) = is_rival ? options : favourites;
                lanes_at(links_, count * LANES) = is_rival ? links : Lanes{} + BARRED;
                first_nodes[count] = group * LANES;
                count += Scorer::lane_bits(is_rival) != 0;
            }
        }
        return count;
    }

    void score_rivals(int groups) {
        int first_nodes[ENTRY_ROOM / LANES];
        const int vectors = gather_rivals(groups, first_nodes);
        for (int at = 0; scorer_.has_limits && at < vectors * LANES; ++at) {
            int node = (int)nodes_[first_nodes[at / LANES] + at % LANES];
            links_[at] = scorer_.may_join(node, (int)options_[at]) ? links_[at] : BARRED;
        }
        Columns<Masses, ENTRY_ROOM> totals;
#pragma GCC unroll 4
        for (int at = 0; at < vectors * LANES; ++at)
            totals.put(at, scorer_.totals_of((int)options_[at]));
        for (int vector = 0; vector < vectors; ++vector) {
            const int first_node = first_nodes[vector];
#pragma GCC unroll 1  // Only a loop becomes vector code.
            for (int lane = 0; lane < LANES; ++lane) {
                int place = first_node + lane;
                int at = vector * LANES + lane;
                Choice best{scores_[place], ranks_[place]};
                best.consider(scorer_.score_of(pulls_.get(place), links_[at], totals.get(at)),
                              rank_of(scorer_.sweep, (int)nodes_[place], (int)options_[at]));
                scores_[place] = best.score;
                ranks_[place] = best.rank;
            }
        }
    }

    const Scorer scorer_;
    Group groups_[BATCH_GROUPS];

    // By node of the batch.
    alignas(Lanes) Sum nodes_[NODE_ROOM], homes_[NODE_ROOM], lengths_[NODE_ROOM];
    alignas(Lanes) Sum home_links_[NODE_ROOM];
    alignas(Lanes) Sum favourites_[NODE_ROOM], most_links_[NODE_ROOM], too_few_[NODE_ROOM];
    Columns<Pull, NODE_ROOM> pulls_;
    double staying_[NODE_ROOM];
    double scores_[NODE_ROOM];  // of the best option so far
    int ranks_[NODE_ROOM];      // likewise

    // By entry of the batch. The entries of a group are interleaved, one from each row in turn.
    alignas(Lanes) Sum targets_[ENTRY_ROOM], weights_[ENTRY_ROOM];
    alignas(Lanes) Sum options_[ENTRY_ROOM];  // the target's community
    alignas(Lanes) Sum links_[ENTRY_ROOM];    // to that community
};
