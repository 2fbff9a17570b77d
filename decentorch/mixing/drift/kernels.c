// The work of kernels.py in one pass over a CPU's memory. It gives the same bits, so each float
// operation here mirrors one there, and the compiler must not fuse or reorder them.
// The loops over lanes are written so that compilers turn them into vector instructions.
#include <stdint.h>
#include <string.h>

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif
#ifdef __GNUC__
#define INLINE static inline __attribute__((always_inline))
#define PREFETCH(address) __builtin_prefetch((const void *)(address))
#else
#define INLINE static __forceinline
#define PREFETCH(address)
#endif
#ifndef CHECKSUM
#define CHECKSUM 0
#endif

enum { LANES = 64, SIZE_BITS = 0x7FFFFF00, INFINITE = 0x7F800000, LINE_BYTES = 64 };
// Tuned by measurement. Groups up to DENSE touch so many cache lines that reading all is quicker.
enum { AHEAD = 1024, BATCH = 4, DENSE = 24, MASKED = 16 };

// A row of `Blocks.table`.
typedef struct {
  int64_t start, count, first_block, first_code;
} Parameter;

// As `_Job` in native.py. Strides count elements. `keep`, `decay` and `weights` are contiguous.
typedef struct {
  void *x;
  float *z, *offsets;  // The offsets may be null.
  uint8_t *packets;
  const float *keep, *decay;  // Unless they are null, a packet is taken before any is added.
  const float *weights;
  const Parameter *table;
  int64_t x_stride, z_stride, offsets_stride, row_stride, packet_stride;
  int64_t rows, packet_count, parameters, blocks, group, is_bfloat16;
} Job;

// Entry `place * lanes + lane` of a block is in the group of that lane.
typedef struct {
  void *x;
  float *z, *offsets;
  int entries, lanes, group, levels, is_bfloat16, has_masks;
} Block;

INLINE uint32_t bits_of(float value) {
  uint32_t bits;
  memcpy(&bits, &value, sizeof bits);
  return bits;
}

INLINE float float_of(uint32_t bits) {
  float value;
  memcpy(&value, &bits, sizeof value);
  return value;
}

INLINE float finite_or_zero(float value) {
  return float_of(bits_of(value) & -(uint32_t)((bits_of(value) & INFINITE) != INFINITE));
}

// To the nearest bfloat16. It keeps a NaN only if that has no low bits, which could carry over.
INLINE float nearest(float value, int is_bfloat16) {
  uint32_t bits = bits_of(value);
  return is_bfloat16 ? float_of((bits + 0x7FFF + (bits >> 16 & 1)) & 0xFFFF0000) : value;
}

INLINE float rounded(float value, int is_bfloat16) {
  return nearest(is_bfloat16 && value != value ? float_of(0x7FC00000) : value, is_bfloat16);
}

INLINE float load(const void *x, int64_t at, int is_bfloat16) {
  return is_bfloat16 ? float_of((uint32_t)((const uint16_t *)x)[at] << 16) : ((const float *)x)[at];
}

// The value must be rounded already.
INLINE void store(void *x, int64_t at, float value, int is_bfloat16) {
  if (is_bfloat16)
    ((uint16_t *)x)[at] = (uint16_t)(bits_of(value) >> 16);
  else
    ((float *)x)[at] = value;
}

// Unlike a bare `?:`, it reads both values, which leaves no branch in a loop.
INLINE float choose(int condition, float yes, float no) {
  return condition ? yes : no;
}

// Asks for the `LANES` entries that lie `AHEAD` of `first`. Beyond the buffers, that does nothing.
INLINE void prefetch(Block b, int64_t first) {
  int size = b.is_bfloat16 ? 2 : 4;
  for (int byte = 0; byte < LANES * size; byte += LINE_BYTES)
    PREFETCH((uintptr_t)b.x + (first + AHEAD) * size + byte);
  for (int byte = 0; byte < LANES * 4; byte += LINE_BYTES)
    PREFETCH((uintptr_t)b.z + (first + AHEAD) * 4 + byte);
}

// Shrinks the block, and raises each lane's key to that of its largest drift.
INLINE void shrink(Block b, void *__restrict x, float *__restrict z, float keep, float decay,
                   int32_t *__restrict keys) {
  memset(keys, 0, LANES * sizeof *keys);
  for (int64_t place = 0; place < b.group; place++) {
    int64_t first = place * b.lanes, left = b.entries - first;
    int64_t lanes = b.entries == b.group * LANES ? LANES : left < b.lanes ? left : b.lanes;
    prefetch(b, first);
    for (int64_t lane = 0; lane < lanes; lane++) {
      int64_t at = first + lane;
      float drift = load(x, at, b.is_bfloat16) - nearest(z[at], b.is_bfloat16);
      float shared = rounded(z[at] *= decay, b.is_bfloat16);
      float own = nearest(finite_or_zero(drift * keep) + shared, b.is_bfloat16);
      store(x, at, own, b.is_bfloat16);
      uint32_t bits = bits_of(finite_or_zero(own - shared));
      int32_t key = (int32_t)((bits & SIZE_BITS) | 2 * (uint32_t)place | bits >> 31);
      keys[lane] = key > keys[lane] ? key : keys[lane];
    }
  }
}

INLINE float size_of(int32_t key) {
  // Sizes are not negative, so their bits have their order.
  int32_t size = key & SIZE_BITS, limit = (int32_t)bits_of(1e30f);
  return float_of(size < limit ? size : limit);
}

INLINE float largest_of(const int32_t *keys) {
  int32_t top = 0;
  for (int lane = 0; lane < LANES; lane++) top = keys[lane] > top ? keys[lane] : top;
  return size_of(top) > 1e-30f ? size_of(top) : 1e-30f;
}

INLINE float scale_of(int32_t levels, const int32_t *keys, float largest) {
  int32_t sum = 0, squares = 0;
  for (int lane = 0; lane < LANES; lane++) {
    int32_t whole = (int32_t)(size_of(keys[lane]) / largest * 256);
    sum += whole, squares += whole * whole;
  }
  float typical = (float)squares / (float)(sum > 1 ? sum : 1);
  double square = levels * levels;
  float share = typical * (float)(1 / (256 * square)) + (float)((levels - 1) / square);
  return nearest(largest * share > 1e-30f ? largest * share : 1e-30f, 1);
}

INLINE void encode(Block b, const int32_t *keys, float scale, uint8_t *scale_bytes,
                   uint8_t *__restrict codes) {
  int32_t levels = b.levels;
  uint16_t half = (uint16_t)(bits_of(scale) >> 16);
  memcpy(scale_bytes, &half, sizeof half);
  for (int lane = 0; lane < b.lanes; lane++) {
    // Adding 2^23 leaves the nearest whole number in the lowest bits.
    int32_t level = (int32_t)(bits_of(size_of(keys[lane]) / scale + 0x1p23f) - bits_of(0x1p23f));
    int32_t code = (level < levels ? level : levels) + (keys[lane] >> 1 & 0x7F) * levels;
    code = level ? code : 0;
    codes[lane] = (uint8_t)(keys[lane] & 1 ? -code : code);
  }
}

// What a packet does to each lane of a block.
typedef struct {
  int32_t at[LANES];
  float to_shared[LANES], from_drift[LANES], to_offsets[LANES];
} Changes;

// Whatever the codes are, each lane gets an index of its own inside the block.
// The weights a, b and c lie `stride` apart.
INLINE void decode(Block b, const uint8_t *scale_bytes, const uint8_t *codes, const float *weights,
                   int64_t stride, Changes *__restrict changes) {
  int32_t levels = b.levels, inverse = 32768 / levels + 1;  // Exact for sizes up to 128.
  uint16_t half;
  memcpy(&half, scale_bytes, sizeof half);
  float scale = float_of((uint32_t)half << 16);
  for (int lane = 0; lane < b.lanes; lane++) {
    int32_t code = (int8_t)codes[lane], size = code < 0 ? -code : code;
    int32_t place = (size > 0 ? size - 1 : 0) * inverse >> 15, at = place * b.lanes + lane;
    int32_t level = at < b.entries ? size - place * levels : 0;
    float value = (float)(code < 0 ? -level : level) * scale;
    changes->at[lane] = at < b.entries ? at : lane;
    changes->to_shared[lane] = finite_or_zero(weights[0] * value);
    changes->from_drift[lane] = finite_or_zero(weights[stride] * value);
    changes->to_offsets[lane] = finite_or_zero(weights[2 * stride] * value);
  }
}

// On each lane's entry of x and z. Nothing is rounded anew where nothing changes.
INLINE void apply(Block b, const Changes *c, float *__restrict own, float *__restrict shared) {
  for (int lane = 0; lane < b.lanes; lane++) {
    float drift = own[lane] - rounded(shared[lane], b.is_bfloat16) - c->from_drift[lane];
    shared[lane] += c->to_shared[lane];
    float moved = nearest(drift + rounded(shared[lane], b.is_bfloat16), b.is_bfloat16);
    int is_changed = (c->to_shared[lane] != 0) | (c->from_drift[lane] != 0);
    own[lane] = choose(is_changed, moved, own[lane]);
  }
}

INLINE void add_by_index(Block b, const Changes *c) {
  float own[LANES], shared[LANES];
  for (int lane = 0; lane < b.lanes; lane++)
    own[lane] = load(b.x, c->at[lane], b.is_bfloat16), shared[lane] = b.z[c->at[lane]];
  apply(b, c, own, shared);
  for (int lane = 0; lane < b.lanes; lane++)
    store(b.x, c->at[lane], own[lane], b.is_bfloat16), b.z[c->at[lane]] = shared[lane];
}

// The same for a full block. With AVX-512 and small groups, masks are quicker than indices.
INLINE void add_by_mask(Block b, void *__restrict x, float *__restrict z, const Changes *c) {
  float own[LANES] = {0}, shared[LANES] = {0};
  for (int64_t first = 0; first < b.entries; first += LANES) {
    prefetch(b, first);
    for (int64_t lane = 0; lane < LANES; lane++) {
      int is_hit = c->at[lane] == (int32_t)first + (int32_t)lane;
      own[lane] = choose(is_hit, load(x, first + lane, b.is_bfloat16), own[lane]);
      shared[lane] = choose(is_hit, z[first + lane], shared[lane]);
    }
  }
  apply(b, c, own, shared);
  for (int64_t first = 0; first < b.entries; first += LANES)
    for (int64_t lane = 0; lane < LANES; lane++) {
      int is_hit = c->at[lane] == (int32_t)first + (int32_t)lane;
      float old = load(x, first + lane, b.is_bfloat16);
      store(x, first + lane, choose(is_hit, own[lane], old), b.is_bfloat16);
      z[first + lane] = choose(is_hit, shared[lane], z[first + lane]);
    }
}

INLINE Block after(Block b, int64_t entries) {
  b.x = (char *)b.x + entries * (b.is_bfloat16 ? 2 : 4);
  b.z += entries;
  b.offsets = b.offsets ? b.offsets + entries : 0;
  return b;
}

// All work on `count` blocks like `b`, from the parameter's block `number` on. Each step waits
// for the one before, so the CPU gets several blocks to overlap.
INLINE void visit(const Job *job, int64_t row, int64_t parameter, int64_t number, int count,
                  Block b) {
  const Parameter *p = job->table + parameter;
  uint8_t *packets = job->packets + row * job->row_stride;
  int64_t scales = 2 * (p->first_block + number);
  int64_t codes = 2 * job->blocks + p->first_code + number * LANES;
  b = after(b, p->start + number * b.group * LANES);
  if (job->keep) {
    int32_t keys[BATCH][LANES];
    float keep = job->keep[row], decay = job->decay[row * job->parameters + parameter];
    float largest[BATCH], scale[BATCH];
    for (int i = 0; i < count; i++) {
      Block own = after(b, i * b.entries);
      shrink(own, own.x, own.z, keep, decay, keys[i]);
      largest[i] = largest_of(keys[i]);
    }
    for (int i = 0; i < count; i++) scale[i] = scale_of(b.levels, keys[i], largest[i]);
    for (int i = 0; i < count; i++)
      encode(b, keys[i], scale[i], packets + scales + 2 * i, packets + codes + i * LANES);
  }
  for (int64_t each = 0; each < job->packet_count; each++) {
    const uint8_t *packet = packets + each * job->packet_stride;
    const float *weights = job->weights + (row * job->packet_count + each) * 3 * job->parameters;
    Changes changes[BATCH];
    for (int i = 0; i < count; i++)
      decode(b, packet + scales + 2 * i, packet + codes + i * LANES, weights + parameter,
             job->parameters, changes + i);
    for (int i = 0; i < count; i++) {
      Block own = after(b, i * b.entries);
      if (b.has_masks && b.entries == b.group * LANES && b.group <= MASKED) {
        add_by_mask(own, own.x, own.z, changes + i);
      } else {
        if (!job->keep && !each && b.group <= DENSE)
          for (int first = 0; first < b.entries; first += LANES) prefetch(own, first);
        add_by_index(own, changes + i);
      }
      if (own.offsets)
        for (int lane = 0; lane < b.lanes; lane++)
          own.offsets[changes[i].at[lane]] += changes[i].to_offsets[lane];
    }
  }
}

INLINE void run(const Job *job, int64_t first, int64_t last, int is_bfloat16, int has_masks) {
  int group = (int)job->group, full = group * LANES;
  int batch = group <= 8 ? BATCH : group <= 16 ? BATCH / 2 : 1;
  for (int64_t row = 0; row < job->rows; row++) {
    Block b = {(char *)job->x + row * job->x_stride * (is_bfloat16 ? 2 : 4),
               job->z + row * job->z_stride,
               job->offsets ? job->offsets + row * job->offsets_stride : 0,
               full, LANES, group, 127 / group, is_bfloat16, has_masks};
    for (int64_t parameter = 0; parameter < job->parameters; parameter++) {
      const Parameter *p = job->table + parameter;
      int64_t from = first - p->first_block, to = last - p->first_block, whole = p->count / full;
      int64_t end = to < whole ? to : whole;
      for (int64_t number = from > 0 ? from : 0; number < end; number += batch)
        visit(job, row, parameter, number, (int)(end - number < batch ? end - number : batch), b);
      Block rest = b;
      rest.entries = (int)(p->count % full), rest.lanes = (rest.entries + group - 1) / group;
      if (rest.entries && from <= whole && whole < to) visit(job, row, parameter, whole, 1, rest);
    }
  }
}

// Does the job for the blocks from `first` up to `last`. Threads may share a job by its blocks.
#define ENTRY(name, has_masks)                                    \
  EXPORT void name(const Job *job, int64_t first, int64_t last) { \
    if (job->is_bfloat16)                                         \
      run(job, first, last, 1, has_masks);                        \
    else                                                          \
      run(job, first, last, 0, has_masks);                        \
  }

// They are named after torch's CPU capabilities.
ENTRY(run_default, 0)
#if defined(__GNUC__) && defined(__x86_64__)
__attribute__((target("avx2"))) ENTRY(run_avx2, 0)
__attribute__((target("avx512f,avx512bw,avx512dq,avx512vl"))) ENTRY(run_avx512, 1)
#endif

// Of this file, so that a library from before an edit is not loaded.
EXPORT uint32_t checksum(void) { return CHECKSUM; }
