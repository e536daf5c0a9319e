"""Write GIS files for tests."""

import warnings

import numpy as np
import pyogrio
import pyproj
import rasterio
import shapely


def write_layer(path, shapes, crs="EPSG:32633", layer=None, **columns):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pyogrio.raw.write(
            path,
            shapely.to_wkb(shapes),
            [
                np.array(own, dtype=object if isinstance(own[0], str) else None)
                for own in columns.values()
            ],
            list(columns),
            geometry_type=next(shape.geom_type for shape in shapes if shape is not None),
            crs=crs,
            layer=layer,
        )
    return str(path)


def write_raster(
    path, values, corner=(500_000, 6_600_000), cell=(10, 10), crs="EPSG:32633", **more
):
    values = np.asarray(values)
    transform = rasterio.Affine(cell[0], 0, corner[0], 0, -cell[1], corner[1])
    shape = {"height": values.shape[0], "width": values.shape[1], "count": 1, "dtype": values.dtype}
    with rasterio.open(
        path, "w", driver="GTiff", crs=crs, transform=transform, **shape, **more
    ) as file:
        file.write(values, 1)
    return str(path)


def reprojected(shapes, source, target):
    change = pyproj.Transformer.from_crs(source, target, always_xy=True)
    return shapely.transform(shapes, lambda points: np.column_stack(change.transform(*points.T)))
