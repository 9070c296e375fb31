package testkit

import (
	"runtime"
	"strings"
	"unsafe"
	"weak"
)

// PartOfLongLine returns a text as a part of one as long as a request line can be. IsHeld reports whether anything
// still keeps that line in memory.
func PartOfLongLine(text string) (part string, isHeld func() bool) {
	line := text + strings.Repeat(" ", 30<<10)
	start := weak.Make(unsafe.StringData(line))
	return line[:len(text)], func() bool {
		runtime.GC()
		return start.Value() != nil
	}
}
