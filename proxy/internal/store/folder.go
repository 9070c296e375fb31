package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

const (
	markerFile   = "sealgate-cache.json"
	pulledArea   = "pulled"
	importedArea = "imported"
	recalledArea = "recalled"
	scratchArea  = "tmp"

	scratchPrefix = "sealgate-"
)

type marker struct {
	Version int `json:"version"`
}

// folder is this process's use of a cache folder, which any number of processes may share. Each has a
// scratch folder that it keeps locked; one that is not locked was left by a process that died.
type folder struct {
	root string

	mu      sync.Mutex
	scratch *os.File // nil until the volume has had room for it
}

func openFolder(root string) (*folder, error) {
	if err := os.MkdirAll(root, 0o700); err != nil {
		return nil, err
	}
	whole, err := lock(root, unix.LOCK_EX)
	if err != nil {
		return nil, err
	}
	defer whole.Close()
	f := &folder{root: root}
	if err := f.checkMarker(); err != nil {
		return nil, err
	}
	abandoned, _ := os.ReadDir(filepath.Join(root, scratchArea)) // if it cannot be read, it cannot be added to
	for _, entry := range abandoned {
		if !strings.HasPrefix(entry.Name(), scratchPrefix) {
			continue
		}
		if unused, err := lock(filepath.Join(root, scratchArea, entry.Name()), unix.LOCK_EX|unix.LOCK_NB); err == nil {
			os.RemoveAll(unused.Name())
			unused.Close()
		}
	}
	if err := f.makeScratch(); err != nil && !isOutOfSpace(err) { // a full volume is opened in order to prune it
		return nil, err
	}
	return f, nil
}

// makeScratch is called with the root locked, so that nobody takes the new folder for an abandoned one.
func (f *folder) makeScratch() error {
	if err := os.MkdirAll(filepath.Join(f.root, scratchArea), 0o750); err != nil {
		return err
	}
	name, err := os.MkdirTemp(filepath.Join(f.root, scratchArea), scratchPrefix)
	if err == nil {
		f.scratch, err = lock(name, unix.LOCK_EX)
	}
	return err
}

func (f *folder) scratchPath() (string, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.scratch == nil {
		whole, err := lock(f.root, unix.LOCK_EX)
		if err != nil {
			return "", err
		}
		defer whole.Close()
		if err := f.makeScratch(); err != nil {
			return "", err
		}
	}
	return f.scratch.Name(), nil
}

func lock(name string, how int) (*os.File, error) {
	file, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(file.Fd()), how); err != nil {
		file.Close()
		return nil, fmt.Errorf("locking %s: %w", name, err)
	}
	return file, nil
}

func (f *folder) checkMarker() error {
	data, err := os.ReadFile(filepath.Join(f.root, markerFile))
	if errors.Is(err, fs.ErrNotExist) {
		// Eviction deletes files, so never take over somebody else's.
		for _, area := range []string{pulledArea, importedArea} {
			if _, err := os.Stat(filepath.Join(f.root, area)); err == nil {
				return fmt.Errorf("it has a folder named %s but no %s; choose an empty folder", area, markerFile)
			}
		}
		return f.writeMarker()
	} else if err != nil {
		return err
	}
	var found marker
	if err := json.Unmarshal(data, &found); err != nil {
		return fmt.Errorf(`%s is damaged; it should hold {"version":%d}`, markerFile, FormatVersion)
	}
	if found.Version != FormatVersion {
		return fmt.Errorf("its format is version %d, and this release reads version %d; use a newer Sealgate or another folder", found.Version, FormatVersion)
	}
	return nil
}

func (f *folder) writeMarker() error {
	name := filepath.Join(f.root, markerFile)
	file, err := os.Create(name + ".new")
	if err != nil {
		return err
	}
	if err := errors.Join(json.NewEncoder(file).Encode(marker{FormatVersion}), file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), name)
}

func (f *folder) temp() (*os.File, error) {
	scratch, err := f.scratchPath()
	if err != nil {
		return nil, err
	}
	file, err := os.CreateTemp(scratch, "")
	if errors.Is(err, fs.ErrNotExist) { // someone emptied the cache under a running server
		if err := errors.Join(os.MkdirAll(f.root, 0o700), os.MkdirAll(scratch, 0o750), f.writeMarker()); err != nil {
			return nil, err
		}
		return os.CreateTemp(scratch, "")
	}
	return file, err
}

func (f *folder) close() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.scratch == nil {
		return nil
	}
	return errors.Join(os.RemoveAll(f.scratch.Name()), f.scratch.Close())
}
