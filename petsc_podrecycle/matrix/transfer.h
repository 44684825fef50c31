/* Kernels on the B x C blocks of an interpolation P. kernels.c includes this file for each B and C.
 *
 * A coarse node is padded to CW doubles. The lanes past C hold zeros in an input, and anything finite in an output.
 */
#define CW (C == 3 ? 4 : C == 6 ? 8 : C)
#define CLANES (CW < 4 ? CW : 4)
#define CPARTS (CW / CLANES)
#define CLanes SIZED(Lanes, C)
#define CNode SIZED(Node, C)
#define PAIRED(name) SIZED(SIZED(name, B), C)
#define FINE (B == 3 ? 4 : B == 6 ? 8 : B)
#define P_ROW(p, k, a, part) SIZED(widened, C)((p).singles + ((int64_t)(k) * B + (a)) * C + (part) * CLANES)
#define PREFETCH_P(p, k) \
  EACH(line, B * C < 4 ? 0 : (B * C + 15) / 16) __builtin_prefetch((char *)((p).singles + (int64_t)(k) * B * C) + 64 * line + AHEAD)

/* coarse <- coarse + P^T fine, over the first `rows`. */
KERNEL void PAIRED(restrict)(const Blocks *interpolation, int64_t rows, CNode *coarse, const double *fine)
{
  const Blocks p = *interpolation;
  for (int64_t i = 0; i < rows; i++) {
    double own[B];
    EACH(a, B) own[a] = fine[i * FINE + a];
    for (int32_t k = p.starts[i], end = p.starts[i + 1]; k < end; k++) {
      CNode *target = coarse + p.columns[k];
      PREFETCH_P(p, k);
      EACH(q, CPARTS) {
        CLanes sum = target->part[q];
        EACH(a, B) sum += own[a] * P_ROW(p, k, a, q);
        target->part[q] = sum;
      }
    }
  }
}

/* fine <- P coarse, over the first `rows`. */
KERNEL void PAIRED(interpolate)(const Blocks *interpolation, int64_t rows, const CNode *coarse, double *fine)
{
  const Blocks p = *interpolation;
  for (int64_t i = 0; i < rows; i++) {
    CLanes sums[B] = {0};
    for (int32_t k = p.starts[i]; k < p.starts[i + 1]; k++) {
      PREFETCH_P(p, k);
      EACH(a, B) EACH(q, CPARTS) sums[a] += P_ROW(p, k, a, q) * coarse[p.columns[k]].part[q];
    }
    EACH(a, B) fine[i * FINE + a] = SIZED(total, C)(sums[a]);
  }
}

/* sum <- sum + X, where X R = `forces` for the upper triangular R. Where a mode hardly adds to the others on an
 * aggregate, it is left out. */
INLINE void PAIRED(lump)(const double *forces, const double *factor, CNode *sum)
{
  for (int a = 0; a < B; a++) {
    double x[C];
    for (int c = 0; c < C; c++) {
      double rest = forces[a * C + c], length = 0;
      for (int p = 0; p < c; p++) rest -= x[p] * factor[p * C + c], length += fabs(factor[p * C + c]);
      x[c] = factor[c * C + c] > 1e-6 * length ? rest / factor[c * C + c] : 0;
      ((double *)(sum + a))[c] += x[c];
    }
  }
}

/* P <- (I - damping D^-1 A) T, within P's pattern. Node j, an own one or a ghost, has its one block of T in column
 * `aggregates[j]`, or none if that is negative. `inverse` is D^-1. Rows that `is_skipped` marks get T.
 *
 * What falls outside the pattern moves to the node's own column, such that P R stays the same, where R has the `factors`
 * that T was cut from the modes with. For each column, `sums` has a zero block, `mark` a -1 and `outside` a place. */
KERNEL void PAIRED(smooth)(const Blocks *lower, const Blocks *upper, const int32_t *places, const Blocks *ghost,
                           const double *inverse, double damping, const int32_t *aggregates, const double *tentative,
                           const double *factors, const uint8_t *is_skipped, const Blocks *interpolation, CNode *sums,
                           int32_t *mark, int32_t *outside)
{
  const Blocks p = *interpolation;
#define ADD_LINK(j, block, by_row, by_column) \
  if (aggregates[j] >= 0) { \
    if (mark[aggregates[j]] != i) mark[outside[dropped++] = aggregates[j]] = i; \
    EACH(a, B) EACH(q, CPARTS) { \
      CLanes sum = sums[(int64_t)aggregates[j] * B + a].part[q]; \
      EACH(b, B) sum += (block)[a * (by_row) + b * (by_column)] * *(const CLanes *)(tentative + ((int64_t)(j) * B + b) * C + q * CLANES); \
      sums[(int64_t)aggregates[j] * B + a].part[q] = sum; \
    } \
  }
  for (int64_t i = 0; i < lower->rows; i++) {
    if (is_skipped[i]) {
      for (int64_t k = p.starts[i]; k < p.starts[i + 1]; k++) EACH(a, B * C) p.singles[k * B * C + a] = tentative[i * B * C + a];
      continue;
    }
    int32_t dropped = 0;
    for (int64_t k = p.starts[i]; k < p.starts[i + 1]; k++) mark[p.columns[k]] = i;
    for (int64_t k = lower->starts[i]; k < lower->starts[i + 1]; k++) ADD_LINK(lower->columns[k], lower->doubles + k * B * B, B, 1)
    for (int64_t k = upper->starts[i]; k < upper->starts[i + 1]; k++) ADD_LINK(upper->columns[k], lower->doubles + (int64_t)places[k] * B * B, 1, B)
    for (int64_t k = ghost->starts[i]; k < ghost->starts[i + 1]; k++) ADD_LINK(ghost->columns[k], ghost->doubles + k * B * B, B, 1)
    if (dropped) {
      double forces[B * C] = {0};
      while (dropped--) {
        const int64_t column = outside[dropped];
        for (int a = 0; a < B; a++) {
          for (int b = 0; b < C; b++) EACH(c, C) forces[a * C + c] += ((const double *)(sums + column * B + a))[b] * factors[(column * C + b) * C + c];
          sums[column * B + a] = (CNode){0};
        }
      }
      PAIRED(lump)(forces, factors + (int64_t)aggregates[i] * C * C, sums + (int64_t)aggregates[i] * B);
    }
    for (int64_t k = p.starts[i]; k < p.starts[i + 1]; k++) {
      CNode *sum = sums + (int64_t)p.columns[k] * B;
      const double own = (1 - damping) * (p.columns[k] == aggregates[i]);
      for (int a = 0; a < B; a++) EACH(c, C) {
        double step = 0;
        EACH(b, B) step += inverse[(i * B + a) * B + b] * ((const double *)(sum + b))[c];
        p.singles[(k * B + a) * C + c] = own * tentative[(i * B + a) * C + c] - damping * step;
      }
      EACH(a, B) sum[a] = (CNode){0};
    }
  }
#undef ADD_LINK
}

/* row <- row + factor * block * P[j, :], and each column that this reaches is marked with i. */
INLINE void PAIRED(accumulate)(const double *block, double factor, Blocks p, int64_t j, int32_t i, int32_t *mark, CNode *row)
{
  double scaled[B * B];
  EACH(a, B * B) scaled[a] = factor * block[a];
  for (int32_t k = p.starts[j], end = p.starts[j + 1]; k < end; k++) {
    CNode *target = row + (int64_t)p.columns[k] * B;
    if (C > 1) mark[p.columns[k]] = i;
    EACH(q, CPARTS) {
      CLanes from[B];
      EACH(b, B) from[b] = P_ROW(p, k, b, q);
      EACH(a, B) {
        CLanes sum = target[a].part[q];
        EACH(b, B) sum += scaled[a * B + b] * from[b];
        target[a].part[q] = sum;
      }
    }
  }
}

/* T <- T + P^T (L + D / 2 + G / 2) P in the rows that `is_wanted` marks, so that T + T^T, summed over the ranks, is
 * P^T A P. For each column of T, `mark` has a -1, `hits` a place, and `row` a zero block. Returns the nodes visited. */
KERNEL int PAIRED(galerkin)(const Blocks *lower, const double *diagonal, const Blocks *ghost, const Blocks *interpolation,
                            const Blocks *pattern, const uint8_t *is_wanted, CNode *values, int32_t *mark, int32_t *hits,
                            CNode *row)
{
  const Blocks m = *lower, g = *ghost, p = *interpolation, t = *pattern;
  int visited = 0;
  for (int64_t i = 0; i < m.rows; i++) {
    int32_t found = 0, first = p.starts[i];
    while (first < p.starts[i + 1] && !is_wanted[p.columns[first]]) first++;
    if (first == p.starts[i + 1]) continue;
    visited++;
    PAIRED(accumulate)(diagonal + i * B * B, 0.5, p, i, i, mark, row);
    for (int64_t k = m.starts[i]; k < m.starts[i + 1]; k++) PAIRED(accumulate)(m.doubles + k * B * B, 1, p, m.columns[k], i, mark, row);
    for (int64_t k = g.starts[i]; k < g.starts[i + 1]; k++) PAIRED(accumulate)(g.doubles + k * B * B, 0.5, p, g.columns[k], i, mark, row);
    for (int64_t k = first; k < p.starts[i + 1]; k++) {
      if (!is_wanted[p.columns[k]]) continue;
      const int32_t start = t.starts[p.columns[k]], end = t.starts[p.columns[k] + 1];
      double block[B * C];
      EACH(a, B * C) block[a] = p.singles[k * B * C + a];
      found = C > 1 ? 0 : end - start; /* a number is cheaper to add than to skip */
      if (C > 1) for (int32_t n = start; n < end; n++) hits[found] = n, found += mark[t.columns[n]] == i;
      for (int32_t hit = 0; hit < found; hit++) {
        const int64_t n = C > 1 ? hits[hit] : start + hit;
        EACH(q, CPARTS) {
          CLanes from[B];
          EACH(b, B) from[b] = row[(int64_t)t.columns[n] * B + b].part[q];
          EACH(c, C) {
            CLanes sum = values[n * C + c].part[q];
            EACH(b, B) sum += block[b * C + c] * from[b];
            values[n * C + c].part[q] = sum;
          }
        }
      }
    }
    /* Each of those rows of T has all the columns that `row` has. */
    if (C > 1) for (int32_t hit = 0; hit < found; hit++) EACH(b, B) row[(int64_t)t.columns[hits[hit]] * B + b] = (CNode){0};
    else for (int32_t n = t.starts[p.columns[first]]; n < t.starts[p.columns[first] + 1]; n++) EACH(b, B) row[(int64_t)t.columns[n] * B + b] = (CNode){0};
  }
  return visited;
}

#undef C
