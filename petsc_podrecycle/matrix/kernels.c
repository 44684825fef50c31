/* Sparse kernels on B x B blocks, for B = 1, 2, 3 and 6. kernels.py loads and describes them.
 *
 * This file includes itself once for each B, and transfer.h for each pair of sizes.
 * A "padded" vector gives each node W >= B doubles, the rest 0,
 * so that a node is one SIMD vector. Blocks are row-major and unpadded: a row is read W wide, and the lanes
 * past B are ignored. So arrays of blocks end in W spare entries.
 */
#ifndef B

#include <math.h>
#include <stdint.h>
#include <string.h>

typedef struct {
  int64_t rows;
  const int32_t *starts, *columns;
  double *doubles; /* a matrix has either precision, or both */
  float *singles;  /* the entries times `scale` */
  double scale;
} Blocks;

/* PETSc's CSR arrays: AIJ has scalar rows; BAIJ has block rows, with column-major blocks. */
typedef struct {
  const void *starts, *columns;
  const double *values;
  int64_t is_wide, layout;
} Source;
enum { SCALAR_ROWS, BLOCK_ROWS, WHOLE_BLOCKS };

/* One build serves every x86-64: the loader picks the AVX2 clone where the processor has it. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 12
#define KERNEL __attribute__((target_clones("arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define KERNEL __attribute__((target_clones("fma", "default")))
#else
#define KERNEL
#endif
#define INLINE static inline __attribute__((always_inline))
#define EACH(i, n) _Pragma("GCC unroll 8") for (int i = 0, i##_end = (n); i < i##_end; i++)
#define JOIN(name, size) name##_##size
#define SIZED(name, size) JOIN(name, size)
#define NAME(name) SIZED(name, B)
#define PANEL 4   /* columns of a block product; more would save little time, and take 16 bytes a row each */
#define AHEAD 2048 /* bytes, for prefetches */

typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));

INLINE int64_t at(const Source *source, const void *indices, int64_t k)
{
  return source->is_wide ? ((const int64_t *)indices)[k] : ((const int32_t *)indices)[k];
}

/* Do the rows of each node have the same columns, which are those of whole nodes? */
int has_whole_blocks(const Source *source, int64_t rows, int64_t size)
{
  const size_t bytes = source->is_wide ? 8 : 4;
  const char *columns = source->columns;
  for (int64_t i = 0; i < rows && size > 1; i++) {
    const int64_t start = at(source, source->starts, i * size), length = at(source, source->starts, i * size + 1) - start;
    if (length % size) return 0;
    for (int64_t a = 1; a < size; a++)
      if (at(source, source->starts, i * size + a + 1) != start + (a + 1) * length ||
          (length && memcmp(columns + start * bytes, columns + (start + a * length) * bytes, length * bytes)))
        return 0;
    for (int64_t k = start; k < start + length; k += size)
      if ((uint32_t)at(source, columns, k) % (uint32_t)size || at(source, columns, k + size - 1) != at(source, columns, k) + size - 1) return 0;
  }
  return 1;
}

/* The pattern of `size` x `width` blocks in a CSR pattern; with `lower`, of those left of the diagonal. `mark` has a
 * -1 for each block column, and `columns` room for all. */
void block_pattern(const Source *source, int64_t rows, int64_t size, int64_t width, int64_t lower, int32_t *mark,
                   int32_t *starts, int32_t *columns)
{
  const int is_whole = source->layout != SCALAR_ROWS;
  int32_t count = starts[0] = 0;
  for (int64_t i = 0; i < rows; starts[++i] = count)
    for (int64_t k = at(source, source->starts, i * size), end = at(source, source->starts, i * size + (is_whole ? 1 : size));
         k < end; k += is_whole ? width : 1) {
      const int32_t column = at(source, source->columns, k), j = width > 1 ? column / (int32_t)width : column;
      if ((lower && j >= i) || mark[j] == i) continue;
      int32_t place = count++;
      for (; place > starts[i] && columns[place - 1] > j; place--) columns[place] = columns[place - 1];
      columns[place] = j, mark[j] = i;
    }
}

#include "aggregation.h"
#include "program.h"

/* A 64-bit hash of `count` 32-bit words, as fast as memory gives them. Each round is a bijection of its lane. */
uint64_t digest(const uint32_t *words, int64_t count)
{
#define MIX(lane, value) (lane = ((lane) ^ (value)) * 0x9e3779b97f4a7c15u, lane ^= lane >> 29)
  uint64_t lanes[8] = {0}, result = count, pair;
  int64_t k = 0;
  for (; k + 16 <= count; k += 16) EACH(a, 8) memcpy(&pair, words + k + 2 * a, 8), MIX(lanes[a], pair + 1);
  for (; k < count; k++) MIX(result, words[k]);
  EACH(a, 8) MIX(result, lanes[a]);
  return result;
#undef MIX
}

/* Fills the CSR arrays of `target`, which have room for `room` entries, by MatGetRow and MatRestoreRow. The
 * count that those give has the width of PETSc's indices. Returns PETSc's error code. */
typedef int RowAccess(void *matrix, int64_t row, void *count, const void **columns, const double **values);
int read_rows(RowAccess *get, RowAccess *restore, void *matrix, int64_t first, int64_t last, int64_t room,
              const Source *target)
{
  const size_t width = target->is_wide ? 8 : 4;
  for (int64_t row = first, used = 0; row < last; row++) {
    union { int32_t narrow; int64_t wide; } count = {.wide = 0};
    const void *columns;
    const double *values;
    int code = get(matrix, row, &count, &columns, &values);
    const int64_t length = target->is_wide ? count.wide : count.narrow;
    if (code || used + length > room) return code ? code : 77;
    if (length) {
      memcpy((char *)target->columns + used * width, columns, length * width);
      memcpy((double *)target->values + used, values, length * sizeof(double));
    }
    used += length;
    if (target->is_wide) ((int64_t *)target->starts)[row - first + 1] = used;
    else ((int32_t *)target->starts)[row - first + 1] = used;
    if ((code = restore(matrix, row, &count, &columns, &values))) return code;
  }
  return 0;
}

/* Fills the CSR arrays of `target` with the entries from the diagonal on. The columns of each row are sorted. */
void upper_triangle(const Source *source, int64_t rows, const Source *target)
{
  const size_t width = source->is_wide ? 8 : 4;
  for (int64_t i = 0, used = 0;; i++) {
    if (source->is_wide) ((int64_t *)target->starts)[i] = used;
    else ((int32_t *)target->starts)[i] = used;
    if (i == rows) return;
    int64_t first = at(source, source->starts, i), end = at(source, source->starts, i + 1);
    while (first < end && at(source, source->columns, first) < i) first++;
    if (first == end) continue;
    memcpy((char *)target->columns + used * width, (const char *)source->columns + first * width, (end - first) * width);
    memcpy((double *)target->values + used, source->values + first, (end - first) * sizeof(double));
    used += end - first;
  }
}

/* For bodies.py. The connected parts, of more than one row, that links with |a_ij| > limits[i] limits[j] make. It reads
 * the entries right of the diagonal. `parents` has a place for each row. `block` is that of BAIJ, or 1. */
INLINE int32_t root_of(int32_t *parents, int32_t i)
{
  while (parents[i] >= 0) {
    if (parents[parents[i]] >= 0) parents[i] = parents[parents[i]];
    i = parents[i];
  }
  return i;
}

int count_bodies(const Source *source, int64_t rows, int64_t block, const double *limits, int32_t *parents)
{
  enum { ALONE = -1, ROOT = -2 };
  const Source s = *source;
  int count = 0;
  for (int64_t i = 0; i < rows; i++) parents[i] = ALONE;
  for (int64_t i = 0; i < rows; i++) {
    const int64_t node = i / block, start = at(&s, s.starts, node);
    int32_t own = root_of(parents, i);
    for (int64_t k = at(&s, s.starts, node + 1) - 1; k >= start && at(&s, s.columns, k) >= node; k--)
      for (int64_t b = 0, j = at(&s, s.columns, k) * block; b < block; b++, j++) {
        if (parents[j] == own || !(fabs(s.values[(k * block + b) * block + i - node * block]) > limits[i] * limits[j])) continue;
        const int32_t other = root_of(parents, j), first = other < own ? other : own;
        if (other != own) parents[first == own ? other : own] = first, parents[first] = ROOT, own = first;
      }
  }
  for (int64_t i = 0; i < rows; i++) count += parents[i] == ROOT;
  return count;
}

/* For links.py. Label the parts that links with |a_ij a_ji| > (limits[i] limits[j])^2 make, breadth first, and return
 * their number. The two entries of a link may differ by `most_ratio` of one. Each row's columns are sorted. */
int follow_links(const Source *source, int64_t rows, const double *limits, double most_ratio, int32_t *labels,
                 double *factors, int32_t *queue)
{
  const Source s = *source;
  int count = 0;
  for (int64_t i = 0; i < rows; i++) labels[i] = -1;
  for (int64_t root = 0; root < rows; root++) {
    if (labels[root] >= 0) continue;
    labels[root] = count++, queue[0] = root;
    for (int64_t head = 0, tail = 1; head < tail; head++)
      for (int64_t i = queue[head], k = at(&s, s.starts, i), end = at(&s, s.starts, i + 1); k < end; k++) {
        const int64_t j = at(&s, s.columns, k);
        if (labels[j] >= 0 || s.values[k] == 0) continue;
        int64_t low = at(&s, s.starts, j), high = at(&s, s.starts, j + 1);
        for (int64_t middle; low < high;) at(&s, s.columns, middle = (low + high) / 2) < i ? (low = middle + 1) : (high = middle);
        if (low == at(&s, s.starts, j + 1) || at(&s, s.columns, low) != i) continue;
        const double forth = s.values[k], back = s.values[low], least = limits[i] * limits[j];
        if (!(fabs(forth * back) > least * least) || fabs(forth - back) > most_ratio * fabs(forth)) continue;
        labels[j] = labels[i], factors[j] = factors[i] * (forth / back), queue[tail++] = j;
      }
  }
  return count;
}

/* For diagonal.py. Where i has no weight, by_row[i] += a_ij^2 of_columns[j], and by_column likewise. */
KERNEL void sum_squares(const Source *source, int64_t rows, const double *of_rows, const double *of_columns,
                        double *by_row, double *by_column)
{
  const Source s = *source;
  for (int64_t i = 0; i < rows; i++) {
    double sum = 0;
    for (int64_t k = at(&s, s.starts, i), end = at(&s, s.starts, i + 1); k < end; k++) {
      const int64_t j = at(&s, s.columns, k);
      const double square = s.values[k] * s.values[k];
      if (of_columns[j] == 0) by_column[j] += square * of_rows[i];
      else if (of_rows[i] == 0) sum += square * of_columns[j];
    }
    by_row[i] += sum;
  }
}

/* For blocks.py. Deal the entries out to the values of four blocks, by the fields of their row and their column. */
KERNEL void split_values(const Source *source, int64_t rows, const uint8_t *of_rows, const uint8_t *of_columns,
                         double *first, double *upper, double *lower, double *second)
{
  const Source s = *source;
  double *ends[2][2] = {{first, upper}, {lower, second}};
  for (int64_t i = 0; i < rows; i++) {
    double *left = ends[of_rows[i]][0], *right = ends[of_rows[i]][1];
    for (int64_t k = at(&s, s.starts, i), end = at(&s, s.starts, i + 1); k < end; k++)
      *(of_columns[at(&s, s.columns, k)] ? right++ : left++) = s.values[k];
    ends[of_rows[i]][0] = left, ends[of_rows[i]][1] = right;
  }
}

/* For symmetric_part.py: b <- (a + b) / 2 for the source's entries a. In a marked row or column it is the one of the two
   that is nearer to 0, or 0 itself if that lies between them. */
KERNEL void symmetrise(const Source *source, int64_t rows, const uint8_t *of_rows, const uint8_t *of_columns, double *b)
{
  const Source s = *source;
  const double *a = s.values;
  for (int64_t i = 0; i < rows; i++)
    for (int64_t k = at(&s, s.starts, i), end = at(&s, s.starts, i + 1); k < end; k++)
      if (of_rows[i] || of_columns[at(&s, s.columns, k)])
        b[k] = (a[k] > 0) != (b[k] > 0) ? 0 : fabs(a[k]) < fabs(b[k]) ? a[k] : b[k];
      else
        b[k] = (a[k] + b[k]) / 2;
}

/* For nodes.py. Add to each row's hash the keys of its columns. */
void hash_rows(const Source *source, int64_t rows, const uint32_t *keys, uint32_t *hashes)
{
  const Source s = *source;
  for (int64_t i = 0; i < rows; i++) {
    uint32_t sum = hashes[i];
    for (int64_t k = at(&s, s.starts, i), end = at(&s, s.starts, i + 1); k < end; k++) sum += keys[at(&s, s.columns, k)];
    hashes[i] = sum;
  }
}

void find_mates(const Source *source, int64_t rows, const uint32_t *hashes, const uint32_t *of_columns, uint8_t *is_mate)
{
  const Source s = *source;
  for (int64_t i = 0; i < rows; i++)
    for (int64_t k = at(&s, s.starts, i), end = at(&s, s.starts, i + 1), own = hashes[i]; k < end; k++)
      is_mate[k] = of_columns[at(&s, s.columns, k)] == own;
}

/* For p_coarsening.py. A set of nodes is 512 bits, with one set for each member, chosen by its key. */
typedef struct __attribute__((may_alias)) {
  uint64_t words[8];
} Set;

void mark_neighbours(const Blocks *lower, const Blocks *ghost, const uint32_t *keys, Set *sets)
{
#define ADD(i, j) (sets[i].words[keys[j] / 64 % 8] |= (uint64_t)1 << keys[j] % 64)
  for (int64_t i = 0; i < lower->rows; i++) {
    ADD(i, i);
    for (int32_t k = lower->starts[i]; k < lower->starts[i + 1]; k++) ADD(i, lower->columns[k]), ADD(lower->columns[k], i);
    for (int32_t k = ghost->starts[i]; k < ghost->starts[i + 1]; k++) ADD(i, ghost->columns[k]);
  }
#undef ADD
}

KERNEL void find_within(int64_t count, const int32_t *inner, const int32_t *outer, const Set *sets, uint8_t *is_within)
{
  for (int64_t k = 0; k < count; k++) {
    uint64_t beyond = 0;
    EACH(w, 8) beyond |= sets[inner[k]].words[w] & ~sets[outer[k]].words[w];
    is_within[k] = !beyond;
  }
}

/* For each point, the two of its candidates between which it lies, or itself twice. Of pairs that fit equally
 * well, the nearer one wins: a face's edges, not its diagonal. */
KERNEL void find_midpoints(const Blocks *candidates, const double *points, int64_t width, double most_bend,
                           int32_t *parents)
{
  const Blocks c = *candidates;
  for (int64_t i = 0; i < c.rows; i++) {
    double best = INFINITY;
    parents[2 * i] = parents[2 * i + 1] = i;
    for (int32_t k = c.starts[i]; k < c.starts[i + 1]; k++)
      for (int32_t m = c.starts[i]; m < k; m++) {
        const double *a = points + c.columns[k] * width, *b = points + c.columns[m] * width, *p = points + i * width;
        double off = 0, length = 0;
        for (int64_t d = 0; d < width; d++) {
          const double bend = p[d] - (a[d] + b[d]) / 2, edge = a[d] - b[d];
          off += bend * bend, length += edge * edge;
        }
        if (!(off < most_bend * most_bend * length) || !(off + 0.01 * length < best)) continue;
        best = off + 0.01 * length, parents[2 * i] = c.columns[k], parents[2 * i + 1] = c.columns[m];
      }
  }
}

/* A graph on the nodes of a CSR pattern, each of `size` rows. The longest of them stands for its node. */
INLINE int64_t row_of_node(const Source *source, int64_t node, int64_t size, int64_t *end)
{
  int64_t start = *end = 0;
  for (int64_t i = node * size; i < (node + 1) * size; i++) {
    const int64_t first = at(source, source->starts, i), last = at(source, source->starts, i + 1);
    if (last - first > *end - start) start = first, *end = last;
  }
  return start;
}
#define NEIGHBOURS(j, node) \
  for (int64_t end, j, k = row_of_node(source, node, size, &end); \
       k < end && (j = (uint32_t)at(source, source->columns, k) / (uint32_t)size, 1); k += size)

/* Breadth first through the nodes whose `part` is `from`, which become `from` + 1. Returns their number. */
static int32_t search(const Source *source, int64_t size, int32_t root, int32_t from, int32_t *part, int32_t *level,
                      int32_t *queue)
{
  int32_t count = 1;
  queue[0] = root, part[root] = from + 1, level[root] = 0;
  for (int32_t head = 0; head < count; head++)
    NEIGHBOURS(j, queue[head]) if (part[j] == from) part[j] = from + 1, level[j] = level[queue[head]] + 1, queue[count++] = j;
  return count;
}

/* The blocks of a Cholesky factor by nested dissection, from one branch: fill.py. The separators are middle
 * levels of searches from a far node. `part`, `level` and `queue` are zeros, one for each node and one more. */
void dissect(const Source *source, int64_t nodes, int64_t size, const uint8_t *is_border, int32_t *part,
             int32_t *level, int32_t *queue, double *blocks)
{
  int64_t longest = 0, end;
  int32_t root = 0;
  double rest = 0; /* the linked nodes of all parts of this depth */
  for (int64_t i = 0; i < nodes; i++) {
    const int64_t start = row_of_node(source, i, size, &end);
    if (end - start > longest) longest = end - start, root = i;
    rest += end - start > size;
  }
  part[nodes] = -1; /* where a rank ends within a node */
  for (int32_t stamp = 0; rest > 0; stamp += 3) {
    int32_t far = search(source, size, root, stamp, part, level, queue) - 1;
    for (int64_t start; far && (start = row_of_node(source, queue[far], size, &end), end - start <= size);) far--;
    const int32_t reached = search(source, size, queue[far], stamp + 1, part, level, queue);
    const int32_t inside = stamp + 2, middle = level[queue[reached / 2]], last = level[queue[reached - 1]];
    const int is_leaf = middle == last || middle == 0;
    double separator = 0, boundary[2] = {0, 0}; /* before the middle, and after it */
    for (int32_t n = 0; n < reached; n++) {
      const int32_t i = queue[n], side = level[i] > middle;
      int separates = 0;
      boundary[side] += is_border[i];
      if (stamp || level[i] == middle) NEIGHBOURS(j, i) {
        if (part[j] == inside) separates |= level[j] > middle;
        else if (level[j] != -inside) level[j] = -inside, boundary[side]++;
      }
      if (is_leaf || (level[i] == middle && separates)) separator++, queue[n] = -1 - i;
    }
    const double parts = rest / reached;
    *blocks += parts * separator * ((separator + 1) / 2 + boundary[0] + boundary[1]);
    if (is_leaf) return;
    rest -= parts * separator;
    const int side = boundary[1] > boundary[0]; /* most parts lie inside, with boundary all round */
    for (int32_t n = 0; n < reached; n++)
      if (queue[n] >= 0 && (level[queue[n]] > middle) == side) part[queue[n]] = stamp + 3, root = side || n == 0 ? queue[n] : root;
  }
}
#undef NEIGHBOURS

/* For geometry.py: step <- w1 direction + w2 step, and then iterate <- w0 iterate + step. */
KERNEL void advance(int64_t count, const double *weights, double *iterate, const double *direction, double *step)
{
  const double w0 = weights[0], w1 = weights[1], w2 = weights[2];
  for (int64_t k = 0; k < count; k++) step[k] = w1 * direction[k] + w2 * step[k], iterate[k] = w0 * iterate[k] + step[k];
}

/* Between `count` <= PANEL columns, `stride` apart, and a row-major panel. */
KERNEL void to_panel(int64_t rows, int64_t count, const double *columns, int64_t stride, double *panel)
{
  for (int64_t i = 0; i < rows; i++) EACH(c, PANEL) panel[i * PANEL + c] = c < count ? columns[c * stride + i] : 0;
}

KERNEL void from_panel(int64_t rows, int64_t count, double *columns, int64_t stride, const double *panel)
{
  for (int64_t i = 0; i < rows; i++) EACH(c, PANEL) if (c < count) columns[c * stride + i] = panel[i * PANEL + c];
}

#define B 1
#define W 1
#include "kernels.c"
#define B 2
#define W 2
#include "kernels.c"
#define B 3
#define W 4
#include "kernels.c"
#define B 6
#define W 8
#include "kernels.c"

#define PAIRS
#define B 1
#include "kernels.c"
#define B 2
#include "kernels.c"
#define B 3
#include "kernels.c"
#define B 6
#include "kernels.c"

#elif defined(PAIRS)

#define C 1
#include "transfer.h"
#define C 2
#include "transfer.h"
#define C 3
#include "transfer.h"
#define C 6
#include "transfer.h"
#undef B

#else

/* A node is PARTS vectors of LANES doubles. */
#define LANES (W < 4 ? W : 4)
#define PARTS (W / LANES)
#define Lanes NAME(Lanes)
#define Node NAME(Node)
#if W == 1 /* compilers handle a vector of one badly */
typedef double Lanes;
#define LANE(lanes, lane) (lanes)
#else
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#define LANE(lanes, lane) (lanes)[lane]
#endif
typedef float NAME(Singles) __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef struct __attribute__((may_alias)) {
  Lanes part[PARTS];
} Node;
#define ENTRY(node, a) LANE((node).part[(a) / LANES], (a) % LANES)

/* Part p of row a of block k; `single` is a constant at each call. */
#if W == 1
#define WIDENED(f) ((double)*(f))
#elif LANES == 4 /* GCC 12 would convert in two halves */
#define WIDENED(f) ({ NAME(Singles) s = *(const NAME(Singles) *)(f); (Lanes){s[0], s[1], s[2], s[3]}; })
#else
#define WIDENED(f) __builtin_convertvector(*(const NAME(Singles) *)(f), Lanes)
#endif
INLINE Lanes NAME(widened)(const float *singles)
{
  return WIDENED(singles);
}

INLINE double NAME(total)(Lanes lanes)
{
  double total = 0;
  EACH(lane, B < LANES ? B : LANES) total += LANE(lanes, lane);
  return total;
}

#define OFFSET(k, a, p) (((int64_t)(k) * B + (a)) * B + (p) * LANES)
#define ROW(m, single, k, a, p) \
  ((single) ? WIDENED((m).singles + OFFSET(k, a, p)) : *(const Lanes *)((m).doubles + OFFSET(k, a, p)))

/* One core reaches the memory's bandwidth only with many lines in flight. `way` is -1 in a backward pass. */
#define PREFETCH(m, single, k, way) \
  EACH(line, B == 1 ? 0 : (B * B * ((single) ? 4 : 8) + 63) / 64) \
  __builtin_prefetch(((single) ? (char *)((m).singles + OFFSET(k, 0, 0)) : (char *)((m).doubles + OFFSET(k, 0, 0))) + 64 * line + (way) * AHEAD)

/* sum <- sum + factor * (row i of M) x */
INLINE void NAME(gather_row)(Blocks m, int single, int way, int64_t i, const Node *x, double factor, double *sum)
{
  Lanes products[B] = {0};
  int32_t k = m.starts[i];
#if B == 1 /* two sums, since each addition waits for the one before */
  Lanes other = 0;
  for (; k + 4 <= m.starts[i + 1]; k += 4) {
    other += ROW(m, single, k, 0, 0) * x[m.columns[k]].part[0] + ROW(m, single, k + 1, 0, 0) * x[m.columns[k + 1]].part[0];
    products[0] += ROW(m, single, k + 2, 0, 0) * x[m.columns[k + 2]].part[0] + ROW(m, single, k + 3, 0, 0) * x[m.columns[k + 3]].part[0];
  }
  products[0] += other;
  __builtin_prefetch((char *)(m.columns + k) + way * AHEAD);
  EACH(line, 2 - single) __builtin_prefetch((single ? (char *)(m.singles + k) : (char *)(m.doubles + k)) + way * AHEAD + 64 * line);
#endif
  for (; k < m.starts[i + 1]; k++) {
    const Node *xj = x + m.columns[k];
    PREFETCH(m, single, k, way);
    EACH(a, B) EACH(p, PARTS) products[a] += ROW(m, single, k, a, p) * xj->part[p];
  }
  EACH(a, B) sum[a] += factor * NAME(total)(products[a]);
}

/* y <- y + factor * (row i of M)^T xi */
INLINE void NAME(scatter_row)(Blocks m, int single, int64_t i, const double *xi, double factor, Node *y)
{
  Node spread[B] = {0};
  EACH(a, B) EACH(lane, W) ENTRY(spread[a], lane) = lane < B ? factor * xi[a] : 0;
#if B == 1
#pragma GCC unroll 4
#endif
  for (int32_t k = m.starts[i], end = m.starts[i + 1]; k < end; k++) {
    Node *yj = y + m.columns[k];
    EACH(p, PARTS) {
      Lanes sum = yj->part[p];
      EACH(a, B) sum += ROW(m, single, k, a, p) * spread[a].part[p];
      yj->part[p] = sum;
    }
  }
}

INLINE void NAME(times_block)(const double *block, const double *x, double *y)
{
  EACH(a, B) {
    y[a] = 0;
    EACH(b, B) y[a] += block[a * B + b] * x[b];
  }
}

INLINE void NAME(store)(const double *values, Node *node)
{
  Node padded = {0};
  EACH(lane, W) ENTRY(padded, lane) = lane < B ? values[lane] : 0;
  *node = padded;
}

/* Copy a PETSc matrix into the blocks of `target`. With `diagonal`, the diagonal blocks go there and those
 * right of them nowhere, and `images` gets A u and A v, with all three, for the two vectors in `probes`.
 * `place` has an entry for each block column. */
KERNEL void NAME(load)(const Source *source, const Blocks *target, double *diagonal, int32_t *place,
                       const double *probes, double *images)
{
  const Source s = *source;
  const Blocks m = *target;
  for (int64_t i = 0; i < m.rows; i++) {
    const int32_t first = m.starts[i], last = m.starts[i + 1];
    double of_u[B] = {0}, of_v[B] = {0}, unused[B * B];
    for (int32_t k = first; k < last; k++) place[m.columns[k]] = k;
    if (diagonal) memset(diagonal + i * B * B, 0, sizeof(double) * B * B);
#define DESTINATION(j) \
  (!diagonal || (j) < i ? m.doubles + OFFSET(place[j], 0, 0) : (j) == i ? diagonal + i * B * B : unused)
#define TAKE(block, j, a, b, value) \
  do { \
    const double entry = (block)[(a) * B + (b)] = (value); \
    if (diagonal) of_u[a] += entry * probes[(j) * B + (b)], of_v[a] += entry * probes[(m.rows + (j)) * B + (b)]; \
  } while (0)
    if (s.layout == BLOCK_ROWS) {
      for (int64_t k = at(&s, s.starts, i); k < at(&s, s.starts, i + 1); k++) {
        const int64_t j = at(&s, s.columns, k);
        double *block = DESTINATION(j);
        EACH(a, B) EACH(b, B) TAKE(block, j, a, b, s.values[(k * B + b) * B + a]);
      }
    } else if (s.layout == WHOLE_BLOCKS) { /* the rows of a node are alike, and follow each other */
      const int64_t start = at(&s, s.starts, i * B), length = at(&s, s.starts, i * B + 1) - start;
      for (int64_t k = start; k < start + length; k += B) {
        const int64_t j = (uint32_t)at(&s, s.columns, k) / B;
        double *block = DESTINATION(j);
        EACH(line, (B * B + 7) / 8) __builtin_prefetch(s.values + start + (k - start) * B + 8 * line + AHEAD / 2);
        EACH(a, B) EACH(b, B) TAKE(block, j, a, b, s.values[k + a * length + b]);
      }
    } else {
      memset(m.doubles + OFFSET(first, 0, 0), 0, sizeof(double) * B * B * (last - first));
      EACH(a, B) for (int64_t k = at(&s, s.starts, i * B + a); k < at(&s, s.starts, i * B + a + 1); k++) {
        const uint32_t column = at(&s, s.columns, k), j = column / B;
        TAKE(DESTINATION(j), j, a, column % B, s.values[k]);
      }
    }
    if (m.singles)
      for (int64_t k = OFFSET(first, 0, 0); k < OFFSET(last, 0, 0); k++) m.singles[k] = m.scale * m.doubles[k];
    if (diagonal) EACH(a, B) images[i * B + a] = of_u[a], images[(m.rows + i) * B + a] = of_v[a];
  }
#undef DESTINATION
#undef TAKE
}

/* Mark the rows in which the other nodes add more than `least` times the root of `sizes` to the `image` of a probe.
 * Returns whether such a row has a size outside the range from `small` to `large`. */
KERNEL int NAME(find_linked)(int64_t rows, const double *diagonal, const double *sizes, const double *probe, const double *image,
                             double least, double small, double large, uint8_t *is_linked)
{
  int is_beyond = 0;
  for (int64_t i = 0; i < rows; i++) {
    double own[B];
    NAME(times_block)(diagonal + i * B * B, probe + i * B, own);
    EACH(a, B) {
      const double rest = image[i * B + a] - own[a], size = sizes[i * B + a];
      is_beyond |= (is_linked[i * B + a] = rest * rest > least * least * size) & (size < small || size > large);
    }
  }
  return is_beyond;
}

/* inverse <- (D + diag(shift))^-1, block by block. Returns 0 if all pivots are positive, 1 if some are
 * negative, and 2 if one vanishes or is not finite. */
KERNEL int NAME(invert)(int64_t rows, const double *diagonal, const double *shift, double *inverse)
{
  int status = 0;
  for (int64_t i = 0; i < rows; i++) {
    const double *block = diagonal + i * B * B;
    double m[B][B];
    EACH(a, B) EACH(b, B) m[a][b] = block[a > b ? a * B + b : b * B + a] + (a == b && shift ? shift[i * B + a] : 0);
    EACH(p, B) { /* Gauss-Jordan in place */
      const double pivot = m[p][p];
      if (!isfinite(pivot) || !(fabs(pivot) > 1e-15 * fabs(block[p * B + p]))) status = 2;
      else if (pivot < 0 && !status) status = 1;
      m[p][p] = 1;
      EACH(b, B) m[p][b] /= pivot;
      EACH(a, B) if (a != p) {
        const double factor = m[a][p];
        m[a][p] = 0;
        EACH(b, B) m[a][b] -= factor * m[p][b];
      }
    }
    memcpy(inverse + i * B * B, m, sizeof m);
  }
  return status;
}

/* y <- y + M x, for a padded x. */
KERNEL void NAME(gather)(const Blocks *matrix, const Node *x, double *y)
{
  const Blocks m = *matrix;
  for (int64_t i = 0; i < m.rows; i++)
    if (m.starts[i] < m.starts[i + 1]) NAME(gather_row)(m, 0, 1, i, x, 1, y + i * B);
}

/* padded_y <- (L + D + L^T) x, and padded_x <- x. Where nodes need no padding, padded_x is x itself. */
KERNEL void NAME(multiply)(const Blocks *lower, const double *diagonal, const double *x, Node *padded_x, Node *padded_y)
{
  const Blocks m = *lower;
  for (int64_t i = 0; i < m.rows; i++) {
    double sum[B];
    if (W > B) NAME(store)(x + i * B, padded_x + i);
    NAME(times_block)(diagonal + i * B * B, x + i * B, sum);
#if B == 1 /* one loop, since reading the indices is half of the work */
    const double own = x[i];
    __builtin_prefetch((char *)(m.columns + m.starts[i]) + AHEAD);
    EACH(line, 2) __builtin_prefetch((char *)(m.doubles + m.starts[i]) + AHEAD + 64 * line);
#pragma GCC unroll 4
    for (int32_t k = m.starts[i], end = m.starts[i + 1]; k < end; k++) {
      const double entry = m.doubles[k];
      sum[0] += entry * x[m.columns[k]], padded_y[m.columns[k]].part[0] += entry * own;
    }
#else
    NAME(gather_row)(m, 0, 1, i, padded_x, 1, sum);
    NAME(scatter_row)(m, 0, i, x + i * B, 1, padded_y);
#endif
    NAME(store)(sum, padded_y + i);
  }
}

/* M <- M diag(factors), for padded factors. */
KERNEL void NAME(scale_columns)(const Blocks *matrix, const double *factors)
{
  const Blocks m = *matrix;
  for (int64_t k = 0; k < m.starts[m.rows]; k++) EACH(a, B) EACH(b, B) m.doubles[OFFSET(k, a, 0) + b] *= factors[(int64_t)m.columns[k] * W + b];
}

KERNEL void NAME(times_diagonal)(int64_t rows, const double *diagonal, const double *x, double *y)
{
  for (int64_t i = 0; i < rows; i++) NAME(times_block)(diagonal + i * B * B, x + i * B, y + i * B);
}

KERNEL void NAME(unpad)(int64_t rows, const double *padded, double *x)
{
  for (int64_t i = 0; i < rows; i++) EACH(a, B) x[i * B + a] = padded[i * W + a];
}

KERNEL void NAME(pad)(int64_t rows, const double *x, Node *padded)
{
  for (int64_t i = 0; i < rows; i++) NAME(store)(x + i * B, padded + i);
}

/* For each node with a block in G, in turn: `excess` <- E, and its block of `inverse` <- (D + E)^-1. smoother.py gives
 * the formula. `roots` is padded, and has 1 / sqrt|d| for each row of an own node or a ghost. */
KERNEL void NAME(invert_border)(const Blocks *coupling, const double *diagonal, const Node *roots, double share, double *excess,
                                double *inverse)
{
  const Blocks g = *coupling;
  for (int64_t i = 0; i < g.rows; i++) {
    if (g.starts[i] == g.starts[i + 1]) continue;
    double sums[B] = {0}, margin = 1;
    for (int32_t k = g.starts[i]; k < g.starts[i + 1]; k++)
      EACH(a, B) EACH(b, B) sums[a] += fabs(g.doubles[OFFSET(k, a, 0) + b]) * ENTRY(roots[g.columns[k]], b);
    EACH(a, B) {
      double rest = 2;
      EACH(b, B) rest -= fabs(diagonal[OFFSET(i, a, 0) + b]) * ENTRY(roots[i], a) * ENTRY(roots[i], b);
      margin = rest < margin ? rest : margin;
    }
    EACH(a, B) {
      const double rest = sums[a] / ENTRY(roots[i], a) - (margin > 0) * share * margin * fabs(diagonal[OFFSET(i, a, 0) + a]);
      excess[a] = rest > 0 ? rest / 2 : 0;
    }
    NAME(invert)(1, diagonal + i * B * B, excess, inverse + i * B * B);
    excess += B;
  }
}

/* s <- s + E x on the own nodes, and s <- -G^T x on the ghosts, which end at `reach`. */
KERNEL void NAME(send_coupling)(const Blocks *coupling, int64_t reach, const double *excess, const Node *x, Node *s)
{
  const Blocks g = *coupling;
  for (int64_t j = g.rows; j < reach; j++) s[j] = (Node){0};
  for (int64_t i = 0; i < g.rows; i++) {
    if (g.starts[i] == g.starts[i + 1]) continue;
    for (int32_t k = g.starts[i]; k < g.starts[i + 1]; k++) PREFETCH(g, 1, k, 1);
    NAME(scatter_row)(g, 1, i, (const double *)(x + i), -1 / g.scale, s);
    EACH(a, B) ENTRY(s[i], a) += *excess++ * ENTRY(x[i], a);
  }
}

/* s <- s + E e - G (x + e) on the own nodes. It spoils the ghosts of x. */
KERNEL void NAME(take_coupling)(const Blocks *coupling, int64_t reach, const double *excess, Node *x, const Node *e, Node *s)
{
  const Blocks g = *coupling;
  for (int64_t j = g.rows; j < reach; j++) EACH(p, PARTS) x[j].part[p] += e[j].part[p];
  for (int64_t i = 0; i < g.rows; i++) {
    if (g.starts[i] == g.starts[i + 1]) continue;
    NAME(gather_row)(g, 1, 1, i, x, -1 / g.scale, (double *)(s + i));
    EACH(a, B) ENTRY(s[i], a) += *excess++ * ENTRY(e[i], a);
  }
}

/* x <- (D + L)^-1 r and s <- -L^T x. */
KERNEL void NAME(forward)(const Blocks *lower, const double *inverse, const double *r, Node *x, Node *s)
{
  const Blocks m = *lower;
  for (int64_t i = 0; i < m.rows; i++) {
    double rest[B], xi[B];
    EACH(a, B) rest[a] = r[i * B + a];
    NAME(gather_row)(m, 1, 1, i, x, -1 / m.scale, rest);
    NAME(times_block)(inverse + i * B * B, rest, xi);
    NAME(store)(xi, x + i);
    s[i] = (Node){0};
    NAME(scatter_row)(m, 1, i, xi, -1 / m.scale, s);
  }
}

/* z <- x + (D + L^T)^-1 (s - L e), spoiling s. */
KERNEL void NAME(backward)(const Blocks *lower, const double *inverse, const Node *x, const Node *e, Node *s, double *z)
{
  const Blocks m = *lower;
  for (int64_t i = m.rows - 1; i >= 0; i--) {
    double rest[B] = {0}, step[B];
    NAME(gather_row)(m, 1, -1, i, e, -1 / m.scale, rest);
    EACH(a, B) rest[a] += ENTRY(s[i], a);
    NAME(times_block)(inverse + i * B * B, rest, step);
    EACH(a, B) z[i * B + a] = ENTRY(x[i], a) + step[a];
    NAME(scatter_row)(m, 1, i, step, -1 / m.scale, s);
  }
}

/* Y <- (L + D + L^T) X on panels. */
KERNEL void NAME(multiply_panel)(const Blocks *lower, const double *diagonal, const Quad *x, Quad *y)
{
  const Blocks m = *lower;
  enum { Q = PANEL / 4 };
  for (int64_t i = 0; i < m.rows; i++) EACH(q, Q) {
    Quad xi[B], sum[B] = {0};
    EACH(a, B) xi[a] = x[(i * B + a) * Q + q];
    EACH(a, B) EACH(b, B) sum[a] += diagonal[OFFSET(i, a, 0) + b] * xi[b];
    for (int32_t k = m.starts[i]; k < m.starts[i + 1]; k++) {
      const double *block = m.doubles + OFFSET(k, 0, 0);
      if (!q) PREFETCH(m, 0, k, 1);
      const int64_t first = (int64_t)m.columns[k] * B * Q + q;
      EACH(b, B) {
        const Quad xj = x[first + b * Q];
        Quad yj = y[first + b * Q];
        EACH(a, B) sum[a] += block[a * B + b] * xj, yj += block[a * B + b] * xi[a];
        y[first + b * Q] = yj;
      }
    }
    EACH(a, B) y[(i * B + a) * Q + q] = sum[a];
  }
}

/* Y <- Y + G X on panels; G reaches the ghost rows of X. */
KERNEL void NAME(gather_panel)(const Blocks *coupling, const Quad *x, Quad *y)
{
  const Blocks g = *coupling;
  enum { Q = PANEL / 4 };
  for (int64_t i = 0; i < g.rows; i++)
    for (int32_t k = g.starts[i]; k < g.starts[i + 1]; k++)
      EACH(q, Q) EACH(a, B) EACH(b, B)
        y[(i * B + a) * Q + q] += g.doubles[OFFSET(k, a, 0) + b] * x[((int64_t)g.columns[k] * B + b) * Q + q];
}

/* For each block of L or G, the sum of |a_rs| / sqrt(a_rr a_ss) over the like sums in the two diagonal blocks, and for each
 * node the greatest of those. `scales` has 1 / sqrt(a_rr), over the root of its diagonal block's sum. */
KERNEL void NAME(strengths)(const Blocks *lower, const double *scales, float *strengths, float *strongest)
{
  const Blocks m = *lower;
  for (int64_t i = 0; i < m.rows; i++)
    for (int32_t k = m.starts[i]; k < m.starts[i + 1]; k++) {
      const int64_t j = m.columns[k];
      double sum = 0;
      EACH(a, B) EACH(b, B) sum += fabs(m.doubles[OFFSET(k, a, 0) + b]) * scales[i * B + a] * scales[j * B + b];
      const float link = strengths[k] = sum;
      strongest[i] = link > strongest[i] ? link : strongest[i], strongest[j] = link > strongest[j] ? link : strongest[j];
    }
}

#if B == 2 || B == 3
/* For geometry.py. `target` gets the trace of each block of L or G, and `links` loses each block and its mirror. */
KERNEL void NAME(take_traces)(const Blocks *matrix, const Blocks *target, double *links)
{
  const Blocks m = *matrix;
  for (int64_t i = 0; i < m.rows; i++)
    for (int64_t k = m.starts[i]; k < m.starts[i + 1]; k++) {
      const double *block = m.doubles + k * B * B;
      double trace = 0;
      EACH(a, B) trace += block[a * B + a];
      target->doubles[k] = trace;
      EACH(a, B * B) links[i * B * B + a] -= block[a];
      if (m.columns[k] < m.rows) EACH(a, B) EACH(b, B) links[OFFSET(m.columns[k], b, 0) + a] -= block[a * B + b];
    }
}

/* From a padded x: its `plain` form, its image by A with each block `transposed`, and that by the `traces` of the
 * blocks. The diagonals of those two are given. */
KERNEL void NAME(multiply_pencil)(const Blocks *lower, const Blocks *ghost, const double *diagonal, const double *own_traces,
                                  const double *x, double *plain, double *transposed, double *traces)
{
  for (int64_t i = 0; i < lower->rows; i++) {
    double own[B], first[B], second[B];
    EACH(a, B) own[a] = plain[i * B + a] = x[i * W + a], second[a] = own_traces[i] * own[a];
    NAME(times_block)(diagonal + i * B * B, own, first);
    EACH(is_ghost, 2) {
      const Blocks m = is_ghost ? *ghost : *lower;
      for (int64_t k = m.starts[i]; k < m.starts[i + 1]; k++) {
        const int64_t j = m.columns[k];
        double block[B * B], mirrored[B], trace = 0;
        PREFETCH(m, 0, k, 1);
        EACH(a, B * B) block[a] = m.doubles[k * B * B + a];
        EACH(a, B) trace += block[a * B + a];
        EACH(a, B) second[a] += trace * x[j * W + a];
        EACH(b, B) EACH(a, B) first[a] += block[b * B + a] * x[j * W + b];
        if (is_ghost) continue;
        NAME(times_block)(block, own, mirrored);
        EACH(a, B) transposed[j * B + a] += mirrored[a];
        EACH(a, B) traces[j * B + a] += trace * own[a];
      }
    }
    EACH(a, B) transposed[i * B + a] = first[a], traces[i * B + a] = second[a];
  }
}
#endif

/* Add each block of T to `target` at `slots[2 n]`, and its transpose at `slots[2 n + 1]`, unless that is negative or
 * `is_wanted` lacks its row or column. T's blocks have padded rows. */
KERNEL void NAME(fold)(const Blocks *pattern, const uint8_t *is_wanted, const double *values, const int32_t *slots, double *target)
{
  const Blocks t = *pattern;
  for (int64_t i = 0; i < t.rows; i++)
    for (int64_t n = t.starts[i]; is_wanted[i] && n < t.starts[i + 1]; n++) {
      if (!is_wanted[t.columns[n]]) continue;
      if (slots[2 * n] >= 0) EACH(a, B) EACH(b, B) target[OFFSET(slots[2 * n], a, 0) + b] += values[(n * B + a) * W + b];
      if (slots[2 * n + 1] >= 0) EACH(a, B) EACH(b, B) target[OFFSET(slots[2 * n + 1], b, 0) + a] += values[(n * B + a) * W + b];
    }
}

#undef B
#undef W
#undef LANES
#undef LANE
#undef PARTS
#undef WIDENED
#undef Lanes
#undef Node
#endif
