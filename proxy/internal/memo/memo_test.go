package memo

import (
	"runtime"
	"testing"
	"time"
)

func TestMap(t *testing.T) {
	m := New[string, int](10)
	expect := func(want int, wantFound bool) {
		t.Helper()
		if got, found := m.Get("key"); got != want || found != wantFound {
			t.Errorf("got %d, %t; want %d, %t", got, found, want, wantFound)
		}
	}
	expect(0, false)
	m.GetOrAdd("key", func() int { return 1 })
	m.GetOrAdd("key", func() int { return 2 })
	expect(1, true)
	m.Update("key", func(old int) (int, bool) { return old + 2, true })
	expect(3, true)
	m.Update("key", func(old int) (int, bool) { return old, false })
	expect(0, false)
	m.Set("key", 4)
	expect(4, true)
	m.Delete("key")
	expect(0, false)
}

func TestAKeyNeverGetsTheValueOfAnotherWithItsHash(t *testing.T) {
	m := New[string, int](10)
	m.slots.set(m.hash("key"), m.slotFor("other", 1))
	if got, found := m.Get("key"); found {
		t.Errorf("got %d", got)
	}
}

func TestAFullMapForgets(t *testing.T) {
	m := NewWeighted(1000, func(_, size int) int { return size })
	for key := range 100 {
		m.Set(key, 100)
	}
	kept := func() (total int) {
		for key := range 100 {
			size, _ := m.Get(key)
			total += size
		}
		return total
	}
	for deadline := time.Now().Add(time.Minute); kept() > 1000; runtime.Gosched() { // it evicts in the background
		if time.Now().After(deadline) {
			t.Fatalf("it keeps a weight of %d", kept())
		}
	}
}
