name: orders
namespace: shop
description: Takes orders
