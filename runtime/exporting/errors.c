/* An error leaves a call at once. What the call has allocated belongs to the plan. */

static _Thread_local char message[1000];
static _Thread_local jmp_buf way_out;
static _Thread_local int status;

static _Noreturn void fail(int code, const char *format, ...)
{
  va_list arguments;
  va_start(arguments, format);
  vsnprintf(message, sizeof message, format, arguments);
  va_end(arguments);
  status = code;
  longjmp(way_out, 1);
}

const char *PUBLIC(message)(void) { return message; }

/* One argument of a kernel. */
typedef union { Array array; long long integer; } Word;
