// The best move of each node. `choose` in numpy_kernels/moves.py states the same plainly.
//
// The nodes of a window are sorted by the length of their rows. Short rows are summed side by side,
// one in each lane of a vector, which needs no table and no unpredictable branch. A long row is
// summed in a table.
//
// Reading a community's total mostly misses the cache. So the option with the most links, the
// favourite, is scored first, and the others only if their links could beat it.

#include <limits>

#include "moves.h"
#include "thread_pool.h"

namespace {

#ifdef __AVX2__
constexpr int VECTOR_BYTES = 32;
#else
constexpr int VECTOR_BYTES = 16;
#endif

// Origin of these: set by hand on the benchmark graphs. They change no label.
constexpr int SHORT_ROW = 31;  // at most so many entries, since a lane has a bit for each
constexpr int BATCH_ENTRIES = 1024;
constexpr int BATCH_GROUPS = 32;
constexpr int SHORT_ROWS_AHEAD = 16;
constexpr int LONG_ROWS_AHEAD = 2;
constexpr int FETCHED_ENTRIES = 64;  // of a long row, before its turn
constexpr int LINE_BYTES = 64;

// Links are added up as `Sum`, and a node has WIDTH masses.
template <class Sum, int WIDTH, bool UNIFORM>
class Chooser {
public:
    Chooser(const SubRound& round, ThreadPool& pool, int thread, Move* found)
        : level_(round.level),
          moves_(round.moves),
          sweep_(round.sweep),
          is_plain_(round.survey.is_plain),
          has_limits_(moves_.is_refining() || moves_.room.size),
          shift_(IS_NARROW && !UNIFORM ? (int)round.survey.spare_bits : 0),
          unit_((double)(UNIFORM ? level_.weights[0] : 1ll << shift_)),
          pool_(pool),
          thread_(thread),
          next_move_(found) {}

    // Visits some nodes, and returns the end of their moves.
    Move* visit(const int* nodes, int count) {
        int short_rows = sort_by_length(nodes, count);
        for (int place = 0; place < SHORT_ROWS_AHEAD; ++place) fetch_short_row(order_[place]);
        for (int place = 0; place < short_rows;) place = visit_batch(place, short_rows);
        for (int place = short_rows; place < count; ++place) {
            fetch_long_row(order_[place + LONG_ROWS_AHEAD]);
            visit_long_row(order_[place]);
        }
        return next_move_;
    }

private:
    static constexpr bool IS_NARROW = sizeof(Sum) == 4;
    static constexpr int LANES = VECTOR_BYTES / sizeof(Sum);
    // The links to something that is no option. Adding a row's weights to it cannot overflow.
    static constexpr Sum BARRED = std::numeric_limits<Sum>::min() / 2;
    typedef Sum Lanes __attribute__((vector_size(VECTOR_BYTES), may_alias));

    // Short rows that share the lanes. Shorter ones among them are padded with loops.
    struct Group {
        Lanes nodes, homes, home_links, favourites, favourite_links;
        int start;   // in the arrays of the batch
        int length;  // of the longest row
        int count;   // of the lanes in use
    };

    // A node whose options are being scored.
    struct Visit {
        Node node;
        double staying;
        Choice best;
    };

    INLINE i64 length_of(int node) const { return level_.ends[node] - level_.starts[node]; }
    INLINE Sum weight_of(i64 entry) const {
        return UNIFORM ? 1 : (Sum)(level_.weight(entry) >> (IS_NARROW ? shift_ : 0));
    }
    INLINE int label_of(int target) const {
        return moves_.labels[(u32)(UNIFORM ? target : neighbour_of(target))];
    }
    // This is exactly the 64-bit sum as a double, since both factors are exact.
    INLINE double real(Sum links) const { return IS_NARROW ? links * unit_ : (double)links; }

    // A counting sort, into `order_`. Returns the number of short rows.
    int sort_by_length(const int* nodes, int count) {
        u8 lengths[WINDOW];
        int starts[SHORT_ROW + 2] = {};
        for (int at = 0; at < count; ++at) {
            lengths[at] = (u8)std::min<i64>(length_of(nodes[at]), SHORT_ROW + 1);
            prefetch(&moves_.labels[nodes[at]]);
            prefetch(&level_.masses[(i64)nodes[at] * WIDTH]);
        }
        for (int at = 0; at < count; ++at) ++starts[lengths[at]];
        counts_to_starts(starts, SHORT_ROW + 2);
        for (int at = 0; at < count; ++at) order_[starts[lengths[at]]++] = nodes[at];
        std::fill_n(order_ + count, SHORT_ROWS_AHEAD + LANES, order_[count - 1]);
        return starts[SHORT_ROW];
    }

    // The steps that both kinds of row share.

    INLINE Visit begin_visit(int id, int home, Sum home_links) const {
        Node node = Node::at(sweep_, id, home, level_.masses.data, WIDTH);
        return {node, real(home_links) - node.home_penalty(moves_.totals.data, WIDTH), {LOWEST, 0}};
    }

    INLINE bool may_join(int node, int community) const {
        if (moves_.is_refining()) return moves_.parents[community] == moves_.parents[node];
        return moves_.room[community] >= moves_.sizes[node];
    }

    INLINE void consider(Visit& visit, int community, Sum links) const {
        double score = real(links) - visit.node.penalty(moves_.totals.data, WIDTH, community);
        bool is_option = links > BARRED;
        if (has_limits_) is_option &= may_join(visit.node.id, community);
        visit.best.consider(is_option ? score : LOWEST, visit.node.rank(sweep_, community));
    }

    // An option with at most so many links cannot change the decision. With one mass, no penalty
    // is negative, so no score is above the links.
    INLINE Sum too_few_links(const Visit& visit) const {
        if (WIDTH == 2) return BARRED;
        double least = sweep_.prune_by_margin > 0 ? smaller(visit.staying, 0) : visit.staying;
        constexpr double BELOW_ONE = 1 - 0x1p-40;  // leaves room for rounding
        double links = larger(visit.best.score, least) * (BELOW_ONE / unit_);
        return links > 0 ? (Sum)links : BARRED;
    }

    INLINE void end_visit(const Visit& visit) {
        const Node& node = visit.node;
        Decision decision = node.decide(sweep_, moves_.totals.data, WIDTH, level_.size(),
                                        visit.staying, visit.best);
        bool is_moving = decision.community != STAYS;
        if (sweep_.reviewed) {
            moves_.status[node.id] = moves_.is_refining() ? LEAVING * is_moving : decision.depth;
        }
        *next_move_ = {node.id, node.home, decision.community, decision.gain};
        next_move_ += is_moving;
    }

    // Short rows. Each step runs over a whole batch, so that its cache misses overlap.

    // Visits nodes of `order_` from `place` on, and returns the place that it reached.
    int visit_batch(int place, int end) {
        Group groups[BATCH_GROUPS];
        int count = 0;
        int used = 0;
        for (; place < end && count < BATCH_GROUPS && used < BATCH_ENTRIES / LANES;
             place += LANES) {
            Group& group = groups[count++];
            group.start = used;
            group.count = std::min(LANES, end - place);
            copy_rows(group, place);
            used += group.length;
        }
        const Sum* targets = (const Sum*)targets_;
        Sum* options = (Sum*)options_;
        for (int at = 0; at < used * LANES; ++at) options[at] = label_of((int)targets[at]);
        for (int at = 0; at < count; ++at) sum_links(groups[at]);
        for (int at = 0; at < count; ++at) score_group(groups[at]);
        return place;
    }

    INLINE void fetch_short_row(int node) const {
        i64 start = level_.starts[node];
        i64 end = level_.ends[node];
        prefetch(level_.targets.data + start);
        prefetch(level_.targets.data + end);
        if (UNIFORM || level_.is_uniform()) return;
        prefetch(level_.weights.data + start);
        prefetch(level_.weights.data + (start + end) / 2);
        prefetch(level_.weights.data + end);
    }

    INLINE void copy_rows(Group& group, int place) {
        int longest = group.length = (int)length_of(order_[place + group.count - 1]);
        for (int lane = 0; lane < LANES; ++lane) {
            fetch_short_row(order_[place + SHORT_ROWS_AHEAD + lane]);
            int node = order_[place + std::min(lane, group.count - 1)];
            ((Sum*)&group.nodes)[lane] = node;
            ((Sum*)&group.homes)[lane] = moves_.labels[node];
            Sum* targets = (Sum*)(targets_ + group.start) + lane;
            Sum* weights = (Sum*)(weights_ + group.start) + lane;
            i64 start = level_.starts[node];
            int length = (int)length_of(node);
            for (int at = 0; at < length; ++at) {
                targets[at * LANES] = level_.targets[start + at];
                if (!UNIFORM) weights[at * LANES] = weight_of(start + at);
            }
            for (int at = length; at < longest; ++at) {
                targets[at * LANES] = node;
                if (!UNIFORM) weights[at * LANES] = 0;
            }
        }
    }

    // Finds the links to each entry's community, and each node's favourite. A comparison of vectors
    // gives -1 where it holds.
    INLINE void sum_links(Group& group) {
        const Lanes* targets = targets_ + group.start;
        const Lanes* options = options_ + group.start;
        const Lanes* weights = weights_ + group.start;
        const Lanes barred = Lanes{} + BARRED;
        const Lanes rank_masks = group.nodes & -(Sum)sweep_.prefers_near_ids;
        Lanes home_links{};
        Lanes most = barred;
        Lanes ranks = group.homes ^ rank_masks;
        for (int at = 0; at < group.length; ++at) {
            Lanes option = options[at];
            Lanes links{};
            // On a plain level, a community's last entry has the whole sum and outdoes the others.
            for (int other = 0, end = is_plain_ ? at + 1 : group.length; other < end; ++other) {
                Lanes is_alike = options[other] == option;
                links += UNIFORM ? -is_alike : is_alike & weights[other];
            }
            Lanes is_home = option == group.homes;
            Lanes is_loop = targets[at] == group.nodes;
            if (!UNIFORM) is_loop |= targets[at] == ~group.nodes;
            home_links += UNIFORM ? -(is_home & ~is_loop) : is_home & ~is_loop & weights[at];
            Lanes is_barred = is_home;
            if (!UNIFORM) is_barred |= targets[at] < 0;
            links_[group.start + at] = links = is_barred ? barred : links;
            Lanes rank = option ^ rank_masks;
            Lanes leads = links > most + (rank < ranks);
            most = leads ? links : most;
            ranks = leads ? rank : ranks;
        }
        group.home_links = home_links;
        group.favourite_links = most;
        group.favourites = ranks ^ rank_masks;
        for (int lane = 0; lane < LANES; ++lane) {
            prefetch(&moves_.totals[(i64)group.homes[lane] * WIDTH]);
            prefetch(&moves_.totals[(i64)group.favourites[lane] * WIDTH]);
        }
    }

    INLINE void score_group(const Group& group) {
        const Lanes* options = options_ + group.start;
        const Lanes* links = links_ + group.start;
        Visit visits[LANES];
        alignas(Lanes) Sum too_few[LANES];
        for (int lane = 0; lane < LANES; ++lane) {
            Visit& visit = visits[lane];
            visit =
                begin_visit((int)group.nodes[lane], (int)group.homes[lane], group.home_links[lane]);
            consider(visit, (int)group.favourites[lane], group.favourite_links[lane]);
            too_few[lane] = too_few_links(visit);
        }
        Lanes rivals{};  // a bit for each entry that is still to be scored
        for (int at = 0; at < group.length; ++at) {
            Lanes is_rival = (links[at] > *(Lanes*)too_few) & (options[at] != group.favourites);
            rivals |= is_rival & (Sum)(1 << at);
        }
        for (int lane = 0; lane < group.count; ++lane) {
            for (u32 left = (u32)rivals[lane]; left; left &= left - 1) {
                int at = __builtin_ctz(left);
                consider(visits[lane], (int)options[at][lane], links[at][lane]);
            }
            end_visit(visits[lane]);
        }
    }

    // Long rows.

    INLINE void fetch_long_row(int node) const {
        i64 start = level_.starts[node];
        i64 end = std::min(level_.ends[node], start + FETCHED_ENTRIES);
        for (i64 entry = start; entry < end; entry += LINE_BYTES / sizeof(int)) {
            prefetch(&level_.targets[entry]);
            if (UNIFORM || level_.is_uniform()) continue;
            prefetch(&level_.weights[entry]);
            prefetch(&level_.weights[std::min<i64>(entry + LINE_BYTES / sizeof(i64), end - 1)]);
        }
    }

    void visit_long_row(int id) {
        const i64 start = level_.starts[id];
        const int length = (int)length_of(id);
        const int* targets = &level_.targets[start];
        const int home = moves_.labels[id];
        if (met_.size() < (size_t)length) met_.resize(length);
        int* met = met_.data();
        for (int at = 0; at < length; ++at) met[at] = label_of(targets[at]);

        Sum home_links = 0;
        Sum elsewhere = 0;
        for (int at = 0; at < length; ++at) {
            Sum weight = weight_of(start + at);
            Sum is_home = -(Sum)(met[at] == home);
            home_links += weight & is_home & -(Sum)(neighbour_of(targets[at]) != id);
            elsewhere += std::max<Sum>(weight, 0) & ~is_home;
        }
        Visit visit = begin_visit(id, home, home_links);
        if (elsewhere > too_few_links(visit)) score_in_table(visit, start, length);
        end_visit(visit);
    }

    INLINE void score_in_table(Visit& visit, i64 start, int length) {
        Sum* cells = pool_.table<Sum>(thread_, moves_.totals.size / WIDTH);
        const int* targets = &level_.targets[start];
        const int* met = met_.data();
        const int home = visit.node.home;
        // An entry that is no edge of A adds its weight, but names no option.
        auto option_at = [&](int at) { return UNIFORM || targets[at] >= 0 ? met[at] : home; };
        cells[home] = BARRED;
        Sum most = 0;
        int leading = 0;
        for (int at = 0; at < length; ++at) {
            Sum links = cells[met[at]] += weight_of(start + at);
            leading = links > most ? at : leading;
            most = std::max(links, most);
        }
        cells[home] = BARRED;
        consider(visit, option_at(leading), cells[option_at(leading)]);
        cells[option_at(leading)] = BARRED;
        Sum too_few = too_few_links(visit);
        for (int at = 0; at < length; ++at) {
            int option = option_at(at);
            Sum links = cells[option];
            cells[option] = BARRED;
            if (links > too_few) consider(visit, option, links);
        }
        for (int at = 0; at < length; ++at) cells[met[at]] = 0;
        cells[home] = 0;
    }

    const Level level_;
    const Moves moves_;
    const Sweep sweep_;
    const bool is_plain_, has_limits_;
    const int shift_;    // by which a weight becomes a `Sum`
    const double unit_;  // the weight that a `Sum` of 1 stands for
    ThreadPool& pool_;
    const int thread_;
    Move* next_move_;
    int order_[WINDOW + SHORT_ROWS_AHEAD + LANES];
    // By entry of the batch: its target and weight, the target's community, and the links to that.
    static constexpr int ROOM = BATCH_ENTRIES / LANES + SHORT_ROW;
    Lanes targets_[ROOM], weights_[ROOM], options_[ROOM], links_[ROOM];
    std::vector<int> met_;  // the community of each entry of a long row
};

int list_awake_nodes(const SubRound& round, i64 first_block, i64 last_block, int* nodes) {
    const Sweep& sweep = round.sweep;
    int blocks = (int)(last_block - first_block);
    for (int at = 0; at < blocks; ++at) {
        nodes[at] = (int)node_in_turn(sweep.key, first_block + at, round.turn, sweep.round_bits);
    }
    blocks -= nodes[blocks - 1] >= round.level.size();  // The last block may be short.
    int count = 0;
    for (int at = 0; at < blocks; ++at) {
        int node = nodes[at];
        nodes[count] = node;
        count += round.moves.status[node] == AWAKE;
    }
    return count;
}

}  // namespace

int choose_moves(const SubRound& round, i64 first_block, i64 last_block, ThreadPool& pool,
                 int thread, Move* found) {
    int nodes[WINDOW];
    int count = list_awake_nodes(round, first_block, last_block, nodes);
    if (!count) return 0;
    auto visit = [&]<class Sum, int WIDTH, bool UNIFORM>() {
        Chooser<Sum, WIDTH, UNIFORM> chooser(round, pool, thread, found);
        return (int)(chooser.visit(nodes, count) - found);
    };
    bool is_narrow = round.survey.spare_bits >= 0;
    if (round.level.width() == 2) {
        return is_narrow ? visit.operator()<int, 2, false>() : visit.operator()<i64, 2, false>();
    }
    if (round.level.is_uniform()) return visit.operator()<int, 1, true>();
    return is_narrow ? visit.operator()<int, 1, false>() : visit.operator()<i64, 1, false>();
}
