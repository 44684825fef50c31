/* Lists a rank's messages and collectives through MPI's profiling interface, for critical_path.py. For LD_PRELOAD. */
#include <mpi.h>
#include <time.h>

enum { SEND, RECEIVE, ENTER, LEAVE, END, MOST_EVENTS = 1 << 19, MOST_REQUESTS = 1 << 16 };
/* `work` is the CPU time outside MPI so far. The `peer` of a collective is 1 if all ranks take part. */
struct { double wall, work, kind, peer, tag, bytes; } events[MOST_EVENTS];
long count;
static double work, resumed;
static int is_tracing;

static double seconds(clockid_t clock)
{
  struct timespec time;
  clock_gettime(clock, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

static void note(int kind, int peer, int tag, double bytes)
{
  if (is_tracing && count < MOST_EVENTS && peer >= 0)
    events[count++] = (__typeof__(*events)){seconds(CLOCK_MONOTONIC), work, kind, peer, tag, bytes};
}

#define PAUSE work += seconds(CLOCK_THREAD_CPUTIME_ID) - resumed
#define RESUME resumed = seconds(CLOCK_THREAD_CPUTIME_ID)
void start_trace(void) { count = 0, work = 0, is_tracing = 1, RESUME; }
void stop_trace(void) { PAUSE, note(END, 0, 0, 0), is_tracing = 0; }

static int is_whole(MPI_Comm comm)
{
  int own, all;
  PMPI_Comm_size(comm, &own), PMPI_Comm_size(MPI_COMM_WORLD, &all);
  return own == all;
}

static double size_of(int items, MPI_Datatype type)
{
  int size;
  PMPI_Type_size(type, &size);
  return (double)items * size;
}

/* What each request stands for. MPI reuses its handles, and a new entry then replaces the old one. */
typedef struct { MPI_Request handle; int is_used, kind, peer, tag; double bytes; } Request;
static Request *request(MPI_Request handle)
{
  static Request table[MOST_REQUESTS];
  unsigned long place = (unsigned long)handle % (MOST_REQUESTS - 15);
  while (table[place].is_used && table[place].handle != handle) place = (place + 1) % MOST_REQUESTS;
  return table + place;
}

static void begun(MPI_Request handle)
{
  const Request *known = request(handle);
  if (known->is_used && known->kind == SEND) note(SEND, known->peer, known->tag, known->bytes);
}

static void ended(MPI_Request handle)
{
  const Request *known = request(handle);
  if (known->is_used && known->kind == RECEIVE) note(RECEIVE, known->peer, known->tag, known->bytes);
}

#define MESSAGE(name, qualifier, kind, is_persistent) \
  int MPI_##name(qualifier void *data, int items, MPI_Datatype type, int peer, int tag, MPI_Comm comm, MPI_Request *handle) \
  { \
    PAUSE; \
    const Request made = {0, 1, kind, is_whole(comm) ? peer : -1, tag, size_of(items, type)}; \
    if (kind == SEND && !is_persistent) note(SEND, made.peer, tag, made.bytes); \
    const int code = PMPI_##name(data, items, type, peer, tag, comm, handle); \
    Request *place = request(*handle); \
    *place = made, place->handle = *handle; \
    return RESUME, code; \
  }
MESSAGE(Isend, const, SEND, 0)
MESSAGE(Irecv, , RECEIVE, 0)
MESSAGE(Send_init, const, SEND, 1)
MESSAGE(Recv_init, , RECEIVE, 1)

int MPI_Startall(int number, MPI_Request handles[])
{
  PAUSE;
  for (int k = 0; k < number; k++) begun(handles[k]);
  const int code = PMPI_Startall(number, handles);
  return RESUME, code;
}

int MPI_Waitall(int number, MPI_Request handles[], MPI_Status *statuses)
{
  PAUSE;
  MPI_Request before[number + 1];
  for (int k = 0; k < number; k++) before[k] = handles[k];
  const int code = PMPI_Waitall(number, handles, statuses);
  for (int k = 0; k < number; k++) ended(before[k]);
  return RESUME, code;
}

int MPI_Start(MPI_Request *handle) { return MPI_Startall(1, handle); }

int MPI_Waitany(int number, MPI_Request handles[], int *which, MPI_Status *status)
{
  PAUSE;
  MPI_Request before[number + 1];
  for (int k = 0; k < number; k++) before[k] = handles[k];
  const int code = PMPI_Waitany(number, handles, which, status);
  if (*which != MPI_UNDEFINED) ended(before[*which]);
  return RESUME, code;
}

int MPI_Wait(MPI_Request *handle, MPI_Status *status)
{
  int which;
  return MPI_Waitany(1, handle, &which, status);
}

#define COLLECTIVE(name, parameters, ...) \
  int MPI_##name parameters \
  { \
    PAUSE; \
    int members; \
    PMPI_Comm_size(comm, &members); \
    if (members > 1) note(ENTER, is_whole(comm), 0, 0); \
    const int code = PMPI_##name(__VA_ARGS__); \
    if (members > 1) note(LEAVE, is_whole(comm), 0, 0); \
    return RESUME, code; \
  }
#define REDUCTION const void *own, void *all, int items, MPI_Datatype type, MPI_Op operation
COLLECTIVE(Allreduce, (REDUCTION, MPI_Comm comm), own, all, items, type, operation, comm)
COLLECTIVE(Scan, (REDUCTION, MPI_Comm comm), own, all, items, type, operation, comm)
COLLECTIVE(Reduce, (REDUCTION, int root, MPI_Comm comm), own, all, items, type, operation, root, comm)
COLLECTIVE(Bcast, (void *data, int items, MPI_Datatype type, int root, MPI_Comm comm), data, items, type, root, comm)
COLLECTIVE(Allgather, (const void *own, int sent, MPI_Datatype given, void *all, int items, MPI_Datatype type, MPI_Comm comm),
           own, sent, given, all, items, type, comm)
COLLECTIVE(Barrier, (MPI_Comm comm), comm)
