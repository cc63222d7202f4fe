// Package bytesize reads sizes such as 512MiB and 1.5G.
package bytesize

import (
	"math"
	"strconv"
	"strings"
)

// Units says what MB and its like stand for. MiB is a power of 1024 in both.
type Units int

const (
	// Decimal takes MB for a power of 1000, and refuses a bare M as unclear.
	Decimal Units = iota
	// Binary takes M and MB, in either case, for powers of 1024, as cloud-init does.
	Binary
)

// largest leaves callers room to add and multiply.
const largest = 1 << 50

// Parse reads a number of bytes, or a number with a unit from kilo to tera.
func Parse(text string, units Units) (size int64, ok bool) {
	unit := strings.TrimLeft(text, "0123456789.")
	n, err := strconv.ParseFloat(strings.TrimSuffix(text, unit), 64)
	if unit = strings.TrimPrefix(unit, " "); units == Binary {
		unit = strings.Replace(strings.ToUpper(unit), "IB", "iB", 1)
	}
	if unit != "" && unit != "B" {
		power := 1 + strings.Index("KMGT", strings.Replace(unit[:1], "k", "K", 1))
		switch suffix := unit[1:]; {
		case power == 0:
			return 0, false
		case suffix == "iB", units == Binary && (suffix == "" || suffix == "B"):
			n *= math.Pow(1024, float64(power))
		case suffix == "B":
			n *= math.Pow(1000, float64(power))
		default:
			return 0, false
		}
	}
	if err != nil || n > largest {
		return 0, false
	}
	return int64(math.Round(n)), true
}
