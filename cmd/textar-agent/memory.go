package main

import (
	"os"
	"runtime"
	"runtime/debug"
)

// garbageAllowed is how much garbage may pile up between two collections.
const garbageAllowed = 24 << 20

// tuneCollector suits the garbage collector to a short process that holds one
// bundle. A small run ends before the first collection. Beside a large bundle the
// usual allowance, as much again as is in use, would be too much.
func tuneCollector() {
	if os.Getenv("GOGC") == "" {
		collectAt(100 * garbageAllowed / (4 << 20)) // the first collection is at 4 MiB times this, in percent
	}
}

// collectAt sets the allowance in percent, and works it out anew after the next collection.
func collectAt(percent uint64) {
	debug.SetGCPercent(int(percent))
	runtime.AddCleanup(new([32]byte), func(percent uint64) {
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		inUse := max(stats.NextGC*100/(100+percent), 4<<20)
		collectAt(max(100*garbageAllowed/inUse, 5))
	}, percent)
}
