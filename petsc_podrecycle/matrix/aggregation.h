/* Patterns and aggregates, for any block size. kernels.c includes this file. */

/* The transpose of a pattern with `width` columns. `places` gets the index that each entry has in `matrix`.
 * `starts` is zeros, `width` + 2 of them. */
void transpose(const Blocks *matrix, int64_t width, int32_t *starts, int32_t *columns, int32_t *places)
{
  const Blocks m = *matrix;
  for (int32_t k = 0; k < m.starts[m.rows]; k++) starts[m.columns[k] + 2]++;
  for (int64_t j = 0; j < width; j++) starts[j + 2] += starts[j + 1];
  for (int64_t i = 0; i < m.rows; i++)
    for (int32_t k = m.starts[i]; k < m.starts[i + 1]; k++) {
      const int32_t place = starts[m.columns[k] + 1]++;
      columns[place] = i;
      if (places) places[place] = k;
    }
}

/* The unsorted pattern of (first + second + I) right, with I alone in the rows that `is_skipped` marks. Any of those
 * but `first` may be null, and I counts only `with_identity`. `mark` has a -1 for each column. Returns the number of
 * entries, or -1 once that exceeds `most`. Without `columns` it only counts; with them it needs one spare entry. */
INLINE int product_rows(const Blocks *first, const Blocks *second, int64_t with_identity, const Blocks *right,
                        const uint8_t *is_skipped, int64_t most, int32_t *mark, int32_t *starts, int32_t *columns)
{
  const Blocks *terms[] = {first, second}, r = *right;
  int64_t count = starts[0] = 0;
#define ADD_ROW(row) /* without a branch, which would be unpredictable */ \
  for (int32_t m = r.starts[row], end = r.starts[(row) + 1]; m < end; m++) { \
    const int32_t j = r.columns[m]; \
    if (columns) columns[count] = j; \
    count += mark[j] != i, mark[j] = i; \
  }
  for (int32_t i = 0; i < first->rows; starts[++i] = count) {
    if (with_identity) ADD_ROW(i)
    for (int term = 0; term < 2 && !(is_skipped && is_skipped[i]); term++)
      if (terms[term])
        for (int32_t k = terms[term]->starts[i], last = terms[term]->starts[i + 1]; k < last; k++) ADD_ROW(terms[term]->columns[k])
    if (count > most) return -1;
  }
#undef ADD_ROW
  return count;
}

int product_pattern(const Blocks *first, const Blocks *second, int64_t with_identity, const Blocks *right,
                    const uint8_t *is_skipped, int64_t most, int32_t *mark, int32_t *starts, int32_t *columns)
{
  return columns ? product_rows(first, second, with_identity, right, is_skipped, most, mark, starts, columns)
                 : product_rows(first, second, with_identity, right, is_skipped, most, mark, starts, 0);
}

/* Over the neighbours j of node i within the rank, where k is the index of their block in `lower`. */
#define LINKS(j, k, i) \
  for (int64_t n = lower->starts[i], split = lower->starts[i + 1], shift = upper->starts[i] - split, \
               end = upper->starts[i + 1] - shift, j, k; \
       n < end && (n < split ? (j = lower->columns[n], k = n) : (j = upper->columns[n + shift], k = places[n + shift]), 1); n++)
enum { FREE = -1, LEFT_OUT = -2, JOINED = -3 }; /* a node that has just joined aggregate a has JOINED - a */

/* A free node without a taken neighbour founds an aggregate with its neighbours. The other free nodes join the one
 * to which they have the strongest link. Links up to `threshold` do not count, and a node that has no other stays
 * free unless the threshold is negative. Aggregates are numbered on from `count`; returns the new one. */
int aggregate(const Blocks *lower, const Blocks *upper, const int32_t *places, const float *strengths, double threshold,
              int64_t count, int32_t *aggregates)
{
  for (int64_t i = 0; i < lower->rows; i++) {
    if (aggregates[i] != FREE) continue;
    int has_link = threshold < 0, is_root = 1;
    LINKS(j, k, i) {
      if (aggregates[j] == LEFT_OUT || !(strengths[k] > fmax(threshold, 0))) continue;
      if (!(is_root = aggregates[j] == FREE)) break;
      has_link = 1;
    }
    if (!is_root || !has_link) continue;
    LINKS(j, k, i) if (aggregates[j] == FREE && strengths[k] > fmax(threshold, 0)) aggregates[j] = count;
    aggregates[i] = count++;
  }
  for (int64_t i = 0; i < lower->rows; i++) {
    if (aggregates[i] != FREE) continue;
    float strongest = fmax(threshold, 0);
    LINKS(j, k, i) if (aggregates[j] >= 0 && strengths[k] > strongest) strongest = strengths[k], aggregates[i] = JOINED - aggregates[j];
  }
  for (int64_t i = 0; i < lower->rows; i++)
    if (aggregates[i] <= JOINED) aggregates[i] = JOINED - aggregates[i];
  return count;
}

/* The pattern of P: each node's own aggregate and, unless `is_skipped` marks it, those to which it has a strong link. A
 * link counts for more towards a node with a greater amplitude, since it moves a soft node beside a stiff one.
 * `mark` has a -1 for each aggregate. Returns the number of entries; without `columns` it only counts. */
int strong_pattern(const Blocks *lower, const Blocks *upper, const int32_t *places, const Blocks *ghost, const float *strengths,
                   const float *ghost_strengths, const double *amplitudes, double threshold, const int32_t *aggregates,
                   const uint8_t *is_skipped, int32_t *mark, int32_t *starts, int32_t *columns)
{
  int32_t count = starts[0] = 0;
#define ADD(j) \
  do { \
    if (columns) columns[count] = aggregates[j]; \
    mark[aggregates[j]] = i, count++; \
  } while (0)
#define ADD_IF_STRONG(j, strength) \
  if (aggregates[j] >= 0 && mark[aggregates[j]] != i && \
      ((strength) > threshold || (strength) * amplitudes[j] > threshold * amplitudes[i])) ADD(j)
  for (int64_t i = 0; i < lower->rows; starts[++i] = count) {
    if (aggregates[i] >= 0) ADD(i);
    if (is_skipped[i]) continue;
    LINKS(j, k, i) ADD_IF_STRONG(j, strengths[k]);
    for (int64_t k = ghost->starts[i]; k < ghost->starts[i + 1]; k++) ADD_IF_STRONG(ghost->columns[k], ghost_strengths[k]);
  }
#undef ADD
#undef ADD_IF_STRONG
  return count;
}

/* The one or two neighbours that pull at node i far more than all others, by -trace(A_ij) / sqrt(tr A_ii tr A_jj).
 * Returns their number, which is 0 unless the greatest pull exceeds `least` and the others stay below `share` of it. */
static int line_through(const Blocks *lower, const Blocks *upper, const int32_t *places, int64_t size, const double *traces,
                        double least, double share, int64_t i, int64_t *ends)
{
  double pulls[3] = {0};
  int64_t nodes[3] = {0};
  LINKS(j, k, i) {
    double pull = 0;
    for (int64_t a = 0; a < size; a++) pull -= lower->doubles[(k * size + a) * size + a];
    pull /= sqrt(traces[i]) * sqrt(traces[j]);
    for (int place = 2; place >= 0 && pull > pulls[place]; place--) {
      if (place < 2) pulls[place + 1] = pulls[place], nodes[place + 1] = nodes[place];
      pulls[place] = pull, nodes[place] = j;
    }
  }
  ends[0] = nodes[0], ends[1] = nodes[1];
  return pulls[0] > least && pulls[2] < share * pulls[0] ? 1 + (pulls[1] >= share * pulls[0]) : 0;
}

/* Each whole line of up to 8 free nodes becomes an aggregate, as through a thin wall. A search begins at the nodes
 * that `is_candidate` marks. Returns the number of lines. */
int aggregate_lines(const Blocks *lower, const Blocks *upper, const int32_t *places, int64_t size, const double *traces,
                    double least, double share, const uint8_t *is_candidate, int32_t *aggregates)
{
  enum { LONGEST = 8 };
  int count = 0;
  for (int64_t i = 0; i < lower->rows; i++) {
    if (!is_candidate[i] || aggregates[i] != FREE) continue;
    int64_t line[LONGEST + 2] = {i}, ends[2];
    int length = 1, is_line = 1;
    aggregates[i] = count;
    for (int next = 0; next < length && is_line; next++) {
      const int found = line_through(lower, upper, places, size, traces, least, share, line[next], ends);
      for (int end = 0; end < found; end++)
        if (aggregates[ends[end]] == FREE) aggregates[line[length++] = ends[end]] = count;
        else is_line &= aggregates[ends[end]] == count;
      is_line &= found && length <= LONGEST;
    }
    if (is_line) count++;
    else while (length) aggregates[line[--length]] = FREE;
  }
  return count;
}

/* Over the `members` of each aggregate, modes = Q R with Q^T diag(weights) Q = I, by Gram-Schmidt made twice. Q
 * replaces `modes`, which has `size` rows of `width` entries for each node. R goes to the zeros of `factors`. A column
 * that keeps less than `dependent` of its length becomes zero. */
KERNEL void orthonormalise(const Blocks *members, int64_t size, int64_t width, const double *weights, double dependent,
                           double *modes, double *factors)
{
#define ROWS(row) \
  for (int32_t k = members->starts[I]; k < members->starts[I + 1]; k++) \
    for (int64_t row = members->columns[k] * size, end = row + size; row < end; row++)
  for (int64_t I = 0; I < members->rows; I++)
    for (int64_t c = 0; c < width; c++) {
      double *r = factors + I * width * width + c, before = 0, after = 0;
      ROWS(i) before += weights[i] * modes[i * width + c] * modes[i * width + c];
      for (int pass = 0; pass < 2 && c; pass++) {
        double parts[6] = {0};
        ROWS(i) for (int64_t p = 0; p < c; p++) parts[p] += weights[i] * modes[i * width + c] * modes[i * width + p];
        ROWS(i) for (int64_t p = 0; p < c; p++) modes[i * width + c] -= parts[p] * modes[i * width + p];
        for (int64_t p = 0; p < c; p++) r[p * width] += parts[p];
      }
      ROWS(i) after += weights[i] * modes[i * width + c] * modes[i * width + c];
      r[c * width] = after > dependent * dependent * before ? sqrt(after) : 0;
      const double scale = r[c * width] ? 1 / r[c * width] : 0;
      ROWS(i) modes[i * width + c] *= scale;
    }
#undef ROWS
}

/* Copy scalar CSR rows into the zeros of `target`, whose blocks are `size` x `width`. */
void fill_blocks(const Source *source, const Blocks *target, int64_t size, int64_t width, int32_t *place)
{
  for (int64_t i = 0; i < target->rows; i++) {
    for (int32_t k = target->starts[i]; k < target->starts[i + 1]; k++) place[target->columns[k]] = k;
    for (int64_t a = 0; a < size; a++)
      for (int64_t k = at(source, source->starts, i * size + a); k < at(source, source->starts, i * size + a + 1); k++) {
        const int64_t column = at(source, source->columns, k);
        target->singles[(place[column / width] * size + a) * width + column % width] = source->values[k];
      }
  }
}
