package chart

import (
	"image"
	"image/color"
	"image/png"
	"io"

	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

var (
	grey  = color.RGBA{0x66, 0x66, 0x66, 0xff}
	faint = color.RGBA{0xdd, 0xdd, 0xdd, 0xff}
	// colours are Okabe and Ito's, which the colour-blind can tell apart, less their yellow.
	colours = []color.RGBA{
		{0x00, 0x72, 0xb2, 0xff}, {0xd5, 0x5e, 0x00, 0xff}, {0xe6, 0x9f, 0x00, 0xff}, {0x00, 0x9e, 0x73, 0xff},
		{0x56, 0xb4, 0xe9, 0xff}, {0xcc, 0x79, 0xa7, 0xff}, {0x00, 0x00, 0x00, 0xff},
	}
	// Most are hollow, so that one shows through another.
	shapes = []draw.GlyphDrawer{
		draw.RingGlyph{}, draw.SquareGlyph{}, draw.TriangleGlyph{}, draw.CrossGlyph{}, draw.PyramidGlyph{}, draw.BoxGlyph{}, draw.CircleGlyph{},
	}
)

type style struct {
	line  draw.LineStyle
	glyph draw.GlyphStyle
}

func styleOf(n int) style {
	if n == 0 {
		baseline := color.RGBA{0x99, 0x99, 0x99, 0xff}
		return style{
			draw.LineStyle{Color: baseline, Width: 1.6, Dashes: []vg.Length{4, 3}},
			draw.GlyphStyle{Color: baseline, Radius: 2, Shape: draw.CircleGlyph{}},
		}
	}
	n = (n - 1) % len(colours)
	return style{draw.LineStyle{Color: colours[n], Width: 1.6}, draw.GlyphStyle{Color: colours[n], Radius: 3.4, Shape: shapes[n]}}
}

// encode keeps only the colours above, in steps towards white, which makes the file a third of the size.
func encode(w io.Writer, from image.Image) error {
	const steps = 10
	palette := color.Palette{color.White, color.Gray{0xf2}, grey, faint}
	for _, c := range colours {
		for i := range steps {
			pale := func(v uint8) uint8 { return v + uint8(int(0xff-v)*i/steps) }
			palette = append(palette, color.RGBA{pale(c.R), pale(c.G), pale(c.B), 0xff})
		}
	}
	to, nearest := image.NewPaletted(from.Bounds(), palette), map[color.Color]uint8{}
	for y := range to.Rect.Dy() {
		for x := range to.Rect.Dx() {
			c := from.At(x, y)
			index, known := nearest[c]
			if !known {
				index = uint8(palette.Index(c))
				nearest[c] = index
			}
			to.SetColorIndex(x, y, index)
		}
	}
	return (&png.Encoder{CompressionLevel: png.BestCompression}).Encode(w, to)
}
