/* Counts MPI's calls through its profiling interface, whichever library makes them. For LD_PRELOAD. */
#include <mpi.h>

/* Sends and receives that this rank has posted, so each message counts twice over all ranks. */
long posted, collectives;
long sent; /* bytes, between two ranks */

static long bytes(int count, MPI_Datatype type)
{
  int size;
  PMPI_Type_size(type, &size);
  return (long)count * size;
}

/* The persistent sends that are alive. */
static struct {
  MPI_Request request;
  long bytes;
} sends[1 << 16];
static int alive;

int MPI_Send_init(const void *b, int n, MPI_Datatype t, int r, int g, MPI_Comm c, MPI_Request *q)
{
  const int code = PMPI_Send_init(b, n, t, r, g, c, q);
  if (alive < 1 << 16) sends[alive].request = *q, sends[alive++].bytes = bytes(n, t);
  return code;
}

int MPI_Request_free(MPI_Request *q)
{
  for (int k = 0; k < alive; k++)
    if (sends[k].request == *q) sends[k] = sends[--alive];
  return PMPI_Request_free(q);
}

static int started(int count, const MPI_Request *q)
{
  for (int k = 0; k < alive; k++)
    for (int m = 0; m < count; m++) sent += sends[k].request == q[m] ? sends[k].bytes : 0;
  return count;
}

#define COUNT(counter, amount, name, parameters, ...) \
  int MPI_##name parameters { counter += amount; return PMPI_##name(__VA_ARGS__); }

COUNT(posted, (sent += bytes(n, t), 1), Send, (const void *b, int n, MPI_Datatype t, int r, int g, MPI_Comm c), b, n, t, r, g, c)
COUNT(posted, 1, Recv, (void *b, int n, MPI_Datatype t, int r, int g, MPI_Comm c, MPI_Status *s), b, n, t, r, g, c, s)
COUNT(posted, (sent += bytes(n, t), 1), Isend, (const void *b, int n, MPI_Datatype t, int r, int g, MPI_Comm c, MPI_Request *q), b, n, t, r, g, c, q)
COUNT(posted, (sent += bytes(n, t), 1), Issend, (const void *b, int n, MPI_Datatype t, int r, int g, MPI_Comm c, MPI_Request *q), b, n, t, r, g, c, q)
COUNT(posted, 1, Irecv, (void *b, int n, MPI_Datatype t, int r, int g, MPI_Comm c, MPI_Request *q), b, n, t, r, g, c, q)
COUNT(posted, started(1, q), Start, (MPI_Request *q), q)
COUNT(posted, started(n, q), Startall, (int n, MPI_Request q[]), n, q)

COUNT(collectives, 1, Allreduce, (const void *a, void *b, int n, MPI_Datatype t, MPI_Op o, MPI_Comm c), a, b, n, t, o, c)
COUNT(collectives, 1, Iallreduce, (const void *a, void *b, int n, MPI_Datatype t, MPI_Op o, MPI_Comm c, MPI_Request *q), a, b, n, t, o, c, q)
COUNT(collectives, 1, Reduce, (const void *a, void *b, int n, MPI_Datatype t, MPI_Op o, int r, MPI_Comm c), a, b, n, t, o, r, c)
COUNT(collectives, 1, Scan, (const void *a, void *b, int n, MPI_Datatype t, MPI_Op o, MPI_Comm c), a, b, n, t, o, c)
COUNT(collectives, 1, Bcast, (void *b, int n, MPI_Datatype t, int r, MPI_Comm c), b, n, t, r, c)
COUNT(collectives, 1, Allgather, (const void *a, int m, MPI_Datatype s, void *b, int n, MPI_Datatype t, MPI_Comm c), a, m, s, b, n, t, c)
COUNT(collectives, 1, Barrier, (MPI_Comm c), c)
COUNT(collectives, 1, Ibarrier, (MPI_Comm c, MPI_Request *q), c, q)
