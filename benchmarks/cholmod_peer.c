/* CHOLMOD's supernodal factorisation, for sparse_cholesky.py.

   CHOLMOD's calls to BLAS land here and jump to scipy's, so that both sides use the same BLAS. */
#include <string.h>
#include <suitesparse/cholmod.h>

#define FORWARD(name)                                                                        \
  void (*name##_address)();                                                                  \
  void name##_(void *a, void *b, void *c, void *d, void *e, void *f, void *g, void *h,       \
               void *i, void *j, void *k, void *l, void *m) {                                \
    ((void (*)(void *, void *, void *, void *, void *, void *, void *, void *, void *,       \
               void *, void *, void *, void *))name##_address)(a, b, c, d, e, f, g, h, i, j, \
                                                               k, l, m);                     \
  }
FORWARD(dgemm) FORWARD(dgemv) FORWARD(dsyrk) FORWARD(dtrsm) FORWARD(dtrsv) FORWARD(dpotrf)

static cholmod_common common;
static cholmod_sparse matrix;
static cholmod_factor *factor;

/* CHOLMOD takes the better of its own ordering and `order`. Gives the flops. */
double analyse(int size, int *starts, int *rows, double *values, int *order) {
  cholmod_start(&common);
  common.supernodal = CHOLMOD_SUPERNODAL;
  matrix = (cholmod_sparse){.nrow = size, .ncol = size, .nzmax = starts[size], .p = starts,
                            .i = rows, .x = values, .stype = -1, .itype = CHOLMOD_INT,
                            .xtype = CHOLMOD_REAL, .sorted = 1, .packed = 1};
  factor = cholmod_analyze_p(&matrix, order, NULL, 0, &common);
  return common.fl;
}

int factorise(void) { return cholmod_factorize(&matrix, factor, &common) && !common.status; }

void solve(double *b) {
  cholmod_dense right = {.nrow = matrix.nrow, .ncol = 1, .nzmax = matrix.nrow, .d = matrix.nrow,
                         .x = b, .xtype = CHOLMOD_REAL};
  cholmod_dense *x = cholmod_solve(CHOLMOD_A, factor, &right, &common);
  memcpy(b, x->x, matrix.nrow * sizeof(double));
  cholmod_free_dense(&x, &common);
}

void finish(void) {
  cholmod_free_factor(&factor, &common);
  cholmod_finish(&common);
}
