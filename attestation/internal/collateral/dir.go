package collateral

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// maxFileSize is far above any collateral, and keeps a stray disk image out of memory.
const maxFileSize = 4 << 20

// ReadDirs returns the files in and below dirs.
func ReadDirs(dirs []string) ([]File, error) {
	var files []File
	for _, dir := range dirs {
		// The slash makes the walk follow dir if it is a link.
		err := filepath.WalkDir(dir+string(filepath.Separator), func(path string, _ fs.DirEntry, err error) error {
			if err != nil {
				return err
			}
			info, err := os.Stat(path)
			if err != nil {
				return err
			}
			if !info.Mode().IsRegular() || info.Size() > maxFileSize {
				return nil
			}
			data, err := os.ReadFile(path)
			if err != nil {
				return err
			}
			files = append(files, File{Name: path, Data: data})
			return nil
		})
		if err != nil {
			return nil, fmt.Errorf("reading the collateral folder: %w", err)
		}
	}
	return files, nil
}
