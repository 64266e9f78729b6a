// The kernels that take eight one-series systems at once. pack_filter.h has the mathematics.
#pragma once

#include "pack.h"
#include "system.h"

namespace jaxssm {

// Whether a batch of systems like this one gains from packs.
inline bool suits_packs(Index periods, Index series, Index states, bool transition_varies,
                        bool keeps_moments) {
  const Index kept = states + 4 + (keeps_moments ? states * (states + 3) : 0);
  return series == 1 && states <= 64 && !transition_varies && periods * kept <= (1 << 19);
}

// Each takes `kPackSize` valid systems, and gives the lanes that it has done. The rest need the
// general filter. `score` adds to gradients that start at zero, and has none for the design.
Mask packed_score(const System* systems, double* const* values, const Gradients* gradients,
                  Arena& arena);

// Writes the means, then the variances, of the last `steps` periods of each system.
Mask packed_forecast(const System* systems, Index steps, double* const* moments, Arena& arena);

}  // namespace jaxssm
