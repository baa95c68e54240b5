/* A scalar is a real, or a pair of them that stands for a complex number. */
#if IS_COMPLEX
typedef struct { real re, im; } scalar;
FUNCTION scalar made_of(real re, real im) { scalar z; z.re = re; z.im = im; return z; }
#define RE(z) (z).re
#define IM(z) (z).im
FUNCTION scalar plus(scalar a, scalar b) { return made_of(a.re + b.re, a.im + b.im); }
FUNCTION scalar minus(scalar a, scalar b) { return made_of(a.re - b.re, a.im - b.im); }
FUNCTION scalar times(scalar a, scalar b) { return made_of(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re); }
FUNCTION scalar scaled(real a, scalar z) { return made_of(a * z.re, a * z.im); }
FUNCTION scalar conjugate(scalar z) { return made_of(z.re, -z.im); }
FUNCTION real square(scalar z) { return z.re * z.re + z.im * z.im; }
/* It is within a factor of 1.5 of the modulus, and cannot overflow. */
FUNCTION real size_of(scalar z) { return fabs(z.re) + fabs(z.im); }
FUNCTION scalar inverse(scalar z)
{
  const scalar unit = scaled(1 / size_of(z), z);
  return scaled(1 / (square(unit) * size_of(z)), conjugate(unit));
}
#else
typedef real scalar;
#define made_of(re, im) ((real)(re))
#define RE(z) (z)
#define IM(z) 0
#define plus(a, b) ((a) + (b))
#define minus(a, b) ((a) - (b))
#define times(a, b) ((a) * (b))
#define scaled(a, z) ((a) * (z))
#define conjugate(z) (z)
#define square(z) ((z) * (z))
#define size_of(z) fabs(z)
#define inverse(z) (1 / (z))
#endif
#define ZERO made_of(0, 0)
