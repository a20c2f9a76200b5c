// Numbers keys from call to call. An entry has a row, which another may take once it is forgotten,
// and a name, which no other ever gets. Later layers' keys hold names, so none of them goes stale.
#pragma once

#include <cstring>
#include <random>
#include <utility>

#include "palette/problem.h"
#include "shared/pages.h"

namespace boxconv::palette {

constexpr Id kNoName = 0;  // of a row that is free

// Its factors are drawn in each process, so no input collides by its pattern.
inline uint32_t hash_words(const Id* words, Index count) {
  constexpr Index kPiece = 256;
  static const auto factors = [] {
    std::array<uint32_t, kPiece + 1> drawn;
    std::generate(drawn.begin(), drawn.end(), std::mt19937(std::random_device()()));
    return drawn;
  }();
  uint64_t hash = 0;
  for (; count > 0; count -= kPiece, words += kPiece) {
    const Index length = std::min(count, kPiece), half = length / 2;
    auto keyed = [&](Index i) { return uint64_t(uint32_t(words[i]) + factors[i]); };
    for (Index i = 0; i < half; ++i) hash += keyed(i) * keyed(half + i);
    if (length % 2) hash += keyed(length - 1) * (factors[kPiece] | 1);
    for (int round = 0; round < 2; ++round) hash = (hash ^ hash >> 32) * 0xd6e8feb86659fd93;
  }
  return hash >> 32;
}

class Numbering {
 public:
  explicit Numbering(Index key_size) : key_size_(key_size), slots_(16) {}

  Index key_size() const { return key_size_; }
  Index rows() const { return entries_.size(); }
  Index living() const { return rows() - free_.size(); }
  Id last_name() const { return last_name_; }
  Id name(Id row) const { return entries_[row].name; }
  int64_t last_use(Id row) const { return entries_[row].used; }
  const Id* key(Id row) const { return keys_.data() + row * key_size_; }

  Index bytes() const {
    return keys_.bytes() + entries_.bytes() + free_.capacity() * sizeof(Id) +
           slots_.capacity() * sizeof(Slot);
  }

  // Gives each key's row. A hash only finds candidates.
  void find_or_add(Table<const Id> keys, Id* found, Threads threads) {
    constexpr Index kPiece = 1024;
    std::vector<uint32_t> hashes(keys.rows);
    std::atomic<Index> unknown = 0;
    share_tasks(threads, ceil_div(keys.rows, kPiece), [&](auto for_each_task) {
      for_each_task([&](Index task) {
        const Index begin = task * kPiece, end = std::min(begin + kPiece, keys.rows);
        for (Index i = begin; i < end; ++i) hashes[i] = hash_words(keys[i], key_size_);
        for (Index i = begin; i < end; ++i) {
          __builtin_prefetch(&slots_[home(hashes[std::min<Index>(i + kAhead, end - 1)])]);
          found[i] = slots_[slot_of(keys[i], hashes[i])].row;
        }
        unknown += std::count(found + begin, found + end, kPadding);
      });
    });
    make_room(unknown);
    for (Index i = 0; unknown && i < keys.rows; ++i) {
      __builtin_prefetch(&slots_[home(hashes[std::min<Index>(i + kAhead, keys.rows - 1)])]);
      if (found[i] < 0) found[i] = add(keys[i], hashes[i]);
    }
  }

  void note_use(Id row, int64_t time) { entries_[row].used = std::max(entries_[row].used, time); }

  void forget_before(int64_t time) {
    std::vector<Id> free;
    for (Id row = rows(); row--;)
      if (name(row) == kNoName || last_use(row) < time) free.push_back(row);
    for (size_t i = 0; i < free.size(); ++i) {
      prefetch_slot(free[std::min(i + kAhead, free.size() - 1)]);
      if (std::exchange(entries_[free[i]].name, kNoName) != kNoName) unlist(free[i]);
    }
    free_.swap(free);
  }

  // The moves (from, to) that would leave all entries in the first `count` rows.
  std::vector<std::array<Id, 2>> moves_into(Index count) const {
    std::vector<std::array<Id, 2>> moves;
    auto hole = free_.rbegin();
    for (Id row = count; row < rows(); ++row)
      if (name(row) != kNoName) moves.push_back({row, *hole++});
    return moves;
  }

  // In place, as fresh memory would cost more than the moves.
  void shrink(Index count) {
    const auto moves = moves_into(count);
    for (size_t i = 0; i < moves.size(); ++i) {
      prefetch_slot(moves[std::min(i + kAhead, moves.size() - 1)][0]);
      const auto [from, to] = moves[i];
      slots_[slot_holding(from)].row = to;
      std::copy_n(key(from), key_size_, keys_.data() + to * key_size_);
      entries_[to] = entries_[from];
    }
    free_.resize(free_.size() - moves.size());
    free_.erase(free_.begin(),
                std::find_if(free_.begin(), free_.end(), [&](Id row) { return row < count; }));
    entries_.cut(count), keys_.cut(count * key_size_);
    free_.shrink_to_fit();
    if (slots_.size() > size_t(6 * count + 16)) list_all(count);
  }

 private:
  static constexpr size_t kAhead = 16;  // keys, whose slots are fetched early

  struct Entry {
    int64_t used;
    Id name;
    uint32_t hash;
  };
  struct Slot {
    uint32_t hash = 0;
    Id row = kPadding;
  };

  size_t home(uint32_t hash) const { return hash & (slots_.size() - 1); }
  size_t after(size_t slot) const { return (slot + 1) & (slots_.size() - 1); }

  size_t slot_of(const Id* wanted, uint32_t hash) const {
    size_t i = home(hash);
    for (; slots_[i].row >= 0; i = after(i))
      if (slots_[i].hash == hash &&
          !std::memcmp(key(slots_[i].row), wanted, key_size_ * sizeof(Id)))
        break;
    return i;
  }

  size_t slot_holding(Id row) const {
    size_t i = home(entries_[row].hash);
    while (slots_[i].row != row) i = after(i);
    return i;
  }

  void prefetch_slot(Id row) const { __builtin_prefetch(&slots_[home(entries_[row].hash)]); }

  // So that nothing fails halfway through adding an entry.
  void make_room(Index more) {
    if (more > INT32_MAX - last_name_) throw std::overflow_error("the names are used up");
    const size_t needed = living() + more;
    if (!entries_.has_room_for(needed) || !keys_.has_room_for(needed * key_size_)) {
      const size_t room = std::max(needed + needed / 16, entries_.size() * 5 / 4);
      keys_.reserve(room * key_size_);
      entries_.reserve(room);
    }
    if (3 * needed > 2 * slots_.size()) list_all(needed);
  }

  void list_all(size_t room) {
    size_t count = 16;
    while (2 * count < 3 * room) count *= 2;
    slots_ = std::vector<Slot>(count);
    for (Id row = 0; row < rows(); ++row) {
      prefetch_slot(std::min<Index>(row + kAhead, rows() - 1));
      if (name(row) == kNoName) continue;
      size_t i = home(entries_[row].hash);
      while (slots_[i].row >= 0) i = after(i);
      slots_[i] = {entries_[row].hash, row};
    }
  }

  Id add(const Id* wanted, uint32_t hash) {
    Slot& slot = slots_[slot_of(wanted, hash)];
    if (slot.row >= 0) return slot.row;
    const Entry entry{0, ++last_name_, hash};
    if (free_.empty()) {
      slot = {hash, Id(rows())};
      keys_.append(wanted, key_size_);
      entries_.append(&entry, 1);
    } else {
      slot = {hash, free_.back()};
      free_.pop_back();
      std::copy_n(wanted, key_size_, keys_.data() + slot.row * key_size_);
      entries_[slot.row] = entry;
    }
    return slot.row;
  }

  // Later slots move up into the gap, or a search would stop short of them.
  void unlist(Id row) {
    size_t gap = slot_holding(row);
    const size_t mask = slots_.size() - 1;
    for (size_t i = after(gap); slots_[i].row >= 0; i = after(i))
      if (((i - home(slots_[i].hash)) & mask) >= ((i - gap) & mask))
        slots_[std::exchange(gap, i)] = slots_[i];
    slots_[gap] = {};
  }

  Index key_size_;
  Id last_name_ = kNoName;
  Growing<Id> keys_;
  Growing<Entry> entries_;
  std::vector<Id> free_;  // the lowest free row is last
  std::vector<Slot> slots_;
};

}  // namespace boxconv::palette
